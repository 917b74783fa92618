package inputs

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const clean = `# Café 𝄞
[process."küche"]
command = ["/bin/sh", "-c", '''
printf %s "$GREETING" > seen
exec sleep 600
''']
env = { GREETING = "grüß 世界 𝄞" }
`

func crlf(text string) string { return strings.ReplaceAll(text, "\n", "\r\n") }

func encode(codec encoding.Encoding, text string) string {
	encoded, err := codec.NewEncoder().String(text)
	if err != nil {
		panic(err)
	}
	return encoded
}

func utf16(little bool, text string) string {
	return encode(unicode.UTF16(unicode.Endianness(little), unicode.IgnoreBOM), text)
}

func TestSavedAnyWayItIsTheSameDefinition(t *testing.T) {
	m := newMachine(t)
	m.Files.Write("clean.toml", clean)
	want, _ := run(m, 0, "check", "clean.toml", "--json")
	variants := map[string]string{
		"clean":      clean,
		"bom":        "\ufeff" + clean,
		"crlf":       crlf(clean),
		"cr":         strings.ReplaceAll(clean, "\n", "\r"),
		"tabs":       strings.NewReplacer(" = ", "\t=\t", "\nenv", "\n\tenv").Replace(clean),
		"notepad":    utf16(true, "\ufeff"+crlf(clean)),
		"big":        utf16(false, "\ufeff"+clean),
		"bare":       utf16(true, clean),
		"bare-big":   utf16(false, clean),
		"no-newline": strings.TrimSpace(clean),
	}
	for name, text := range variants {
		m.Files.Write(name+".toml", text)
		if got, _ := run(m, 0, "check", name+".toml", "--json"); got != want {
			t.Errorf("%s gave %s, want %s", name, got, want)
		}
	}
	m.Spawn("up", "notepad.toml")
	awaitFile(m, "seen", "grüß 世界 𝄞")
	pid := m.Settle().Processes[0].PID
	for name := range variants {
		m.Coppice(0, "apply", name+".toml")
	}
	if now := m.Settle().Processes[0].PID; now != pid {
		t.Errorf("applying the same definition restarted the process: %d, then %d", pid, now)
	}
	m.Files.Write("edited.toml", utf16(false, "\ufeff"+crlf(strings.ReplaceAll(clean, "grüß", "привет"))))
	m.Coppice(0, "apply", "edited.toml")
	awaitFile(m, "seen", "привет 世界 𝄞")
}

func repeat(count int, line func(i int) string) string {
	var text strings.Builder
	for i := range count {
		text.WriteString(line(i))
	}
	return text.String()
}

func TestRefusalsNameTheCause(t *testing.T) {
	m := newMachine(t)
	const one = "[process.p]\ncommand = \"x\"\n"
	for name, c := range map[string]struct{ text, want string }{
		"windows":  {encode(charmap.Windows1252, one+"dir = \"café\"\n"), ":3: this line is not UTF-8, but probably Latin-1, Windows-1252"},
		"utf32":    {encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean), "encoded as UTF-32"},
		"utf32big": {encode(utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), clean), "encoded as UTF-32"},
		"utf7":     {"+/v8-" + one, "encoded as UTF-7"},
		"cut":      {utf16(true, one)[:31], "UTF-16, but damaged"},
		"size":     {one + strings.Repeat("#\n", 4<<20), "larger than 8 MiB"},
		"nesting":  {"x = " + strings.Repeat("[", 1<<20), "16"},
		"depth": {one + "[app.a0]\nmembers = [\"p\"]\n" +
			repeat(64, func(i int) string { return fmt.Sprintf("[app.a%d]\nmembers = [\"a%d\"]\n", i+1, i) }), "64"},
		"hosts":     {one + repeat(5001, func(i int) string { return fmt.Sprintf("[host.h%d]\n", i) }), "5000"},
		"processes": {"[defaults]\ncommand = \"x\"\n" + repeat(100_001, func(i int) string { return fmt.Sprintf("[process.p%d]\n", i) }), "100000"},
	} {
		m.Files.Write(name, c.text)
		// Nothing runs here, so apply and up must refuse before they look for a cluster or make one.
		for _, command := range []string{"check", "up", "apply"} {
			out, errOut := run(m, 2, command, name)
			_, message, _ := strings.Cut(errOut, ": ")
			found := strings.Contains(message, c.want) || c.want[0] == ':' && strings.Contains(errOut, c.want)
			if out != "" || !strings.HasPrefix(errOut, name+":") || !found || !strings.Contains(message, "; ") || strings.Count(errOut, "\n") != 1 {
				t.Errorf("%s %s gave %q and %.500q, want one line with %q", command, name, out, errOut, c.want)
			}
		}
	}
}

func TestTimeoutsThatContradictEachOtherAreRefused(t *testing.T) {
	m := newMachine(t)
	m.Files.Write("slow.toml", "[process.p]\ncommand = \"x\"\nready = { delay = \"30s\" }\nstart_timeout = \"20s\"\n")
	for _, command := range []string{"check", "plan", "apply"} {
		if _, errOut := run(m, 2, command, "slow.toml"); !strings.HasPrefix(errOut, "slow.toml:4:") || !strings.Contains(errOut, "raise start_timeout") {
			t.Errorf("%s gave %q", command, errOut)
		}
	}
}
