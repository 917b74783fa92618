package single

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/testing/expect"

	"golang.org/x/sys/unix"
)

// promisedFields maps the paths of the stable JSON fields to their types.
func promisedFields(m *machine) map[string]string {
	data, err := os.ReadFile("../../internal/cli/testdata/surface.txt")
	m.Must(err)
	fields := map[string]string{}
	for _, match := range regexp.MustCompile(`(?m)^json (\S+) (.*)$`).FindAllStringSubmatch(string(data), -1) {
		fields[match[1]] = match[2]
	}
	return fields
}

// conform checks that a value has the promised type, all that is promised to be there, and no more.
func conform(m *machine, fields map[string]string, path string, value any) {
	m.T.Helper()
	want := strings.TrimSuffix(fields[path], " or absent")
	got := "null"
	switch value := value.(type) {
	case bool:
		got = "bool"
	case float64:
		got = "number"
	case string:
		if got = "string"; want == "time" {
			got = want
		}
	case []any:
		got = "list"
		for _, item := range value {
			conform(m, fields, path+"[]", item)
		}
	case map[string]any:
		if got = "object"; want == "status" || !strings.Contains(path, ".") {
			got = want
		}
		if want == "status" {
			path = want
		}
		for name, field := range value {
			conform(m, fields, path+"."+name, field)
		}
		for promised, kind := range fields {
			name, inside := strings.CutPrefix(promised, path+".")
			if _, has := value[name]; inside && !has && !strings.ContainsAny(name, ".[") && !strings.HasSuffix(kind, "absent") {
				m.T.Errorf("%s is missing", promised)
			}
		}
	}
	if got != want {
		m.T.Errorf("%s is %s, and is promised as %q", path, got, want)
	}
}

func TestCommandsPrintThePromisedJSON(t *testing.T) {
	m := newMachine(t, twoHosts+`
c = { command = "echo hello; exec sleep 600", hosts = ["h1", "h2"], ready = { delay = "1ms" } }
[app.both]
members = ["a", "b"]
`)
	fields := promisedFields(m)
	check := func(kind, text string) {
		m.T.Helper()
		m.Contains(text, "}\n")
		for line := range strings.Lines(text) {
			var object map[string]any
			m.Must(json.Unmarshal([]byte(line), &object))
			if own := fmt.Sprint("up-", object["kind"]); fields[own+".text"] != "" {
				conform(m, fields, own, object)
			} else {
				conform(m, fields, kind, object)
			}
		}
	}
	m.Files.Write("Procfile", "web: sleep 600\n")
	m.Files.Write("bad.toml", "[process.a]\n")
	m.Files.Write("new.toml", strings.Replace(m.Files.Read("app.toml"), "600", "601", 1))
	check("error", m.Expect(3, "status --json"))
	check("error", m.Expect(2, "check bad.toml --json"))
	up := m.Spawn("up", "app.toml", "--json")
	m.Settle()
	up.AwaitOutput("hello")
	for _, pair := range []string{
		"version: version", "check: check app.toml", "import: import Procfile", "keys: keys app.toml --out keys", "keys: keys app.toml --out keys",
		"plan: plan app.toml --offline", "plan: plan", "plan: plan --crash a", "plan: plan new.toml", "status: wait", "status: wait a",
		"config: config", "logs: logs c", "why: why a", "why: why both", "why: why h1", "apply: apply app.toml", "apply: apply new.toml",
		"order: stop a", "why: why both", "order: start a", "order: restart b", "order: clear both", "order: pause", "order: resume",
		"order: move c h2", "order: drain h2", "order: undrain h2", "order: fence h2", "status: wait", "event: events",
	} {
		kind, line, _ := strings.Cut(pair, ": ")
		check(kind, m.Expect(0, line+" --json"))
	}
	check("status", m.Run("coppice", "status", "--json").Stdout)
	check("plan", m.Expect(1, "plan --lose h1 --json"))
	up.Stop(syscall.SIGINT)
	check("event", up.Output())
	check("rescue", m.Expect(0, "rescue --host h1 --others-are-gone --json"))
}

// newTerminal returns a pseudo-terminal of that height, all of whose output goes to a file.
func newTerminal(m *machine, rows uint16, file string) *os.File {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	m.Must(err)
	m.T.Cleanup(func() { master.Close() })
	m.Must(unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	m.Must(unix.IoctlSetWinsize(int(master.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: rows, Col: 200}))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	m.Must(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|syscall.O_NOCTTY, 0)
	m.Must(err)
	m.T.Cleanup(func() { terminal.Close() })
	record, err := os.Create(m.Files.Path(file))
	m.Must(err)
	go func() {
		defer record.Close()
		_, _ = io.Copy(record, master) // it ends with an error, when the terminal is closed
	}()
	return terminal
}

func TestWatchAndLogsOnATerminal(t *testing.T) {
	m := newMachine(t, `
[process.a]
command = '''printf '\033]0;title\007\033[5mblink\n'; [ -e fail ] || exec sleep 600; exit 3'''
max_restarts = 1
`)
	up := m.Up()
	const clear = "\x1b[H\x1b[2J"
	shows := func(file, pattern string) {
		m.T.Helper()
		m.Await(fmt.Sprintf("the terminal shows %q", pattern), func() bool {
			screens := strings.Split(m.Files.Read(file), clear)
			return regexp.MustCompile(pattern).MatchString(screens[len(screens)-1])
		})
	}
	m.SpawnTo(newTerminal(m, 50, "tall"), "coppice", "status", "--watch")
	m.SpawnTo(newTerminal(m, 5, "short"), "coppice", "status", "--watch")
	m.SpawnTo(newTerminal(m, 50, "logs"), "coppice", "logs", "a", "--follow")
	shows("tall", "^cluster coppice: \x1b\\[32mas wanted")
	shows("short", "as wanted.*\n$")
	shows("logs", "^blink\r\n")

	m.Files.Touch("fail")
	m.Processes.Signal(syscall.SIGKILL, m.Process("a").PID)
	shows("tall", "untrusted.*blink")
	up.Signal(syscall.SIGINT)
	up.Exits(0)
	shows("tall", "^nothing answers")
	m.Files.Remove("fail")
	m.Launch()
	shows("tall", "^cluster coppice")
	if all := m.Files.Read("tall") + m.Files.Read("logs"); strings.Contains(all, "title") || strings.Contains(all, "[5m") {
		m.T.Fatalf("a process's escape sequence reached the terminal:\n%q", all)
	}
}

func TestAClosedPipeCutsNoOrderShort(t *testing.T) {
	m := newMachine(t, talkers)
	reader, pipe, err := os.Pipe()
	m.Must(err)
	defer pipe.Close()
	reader.Close()
	up := m.SpawnTo(pipe, "coppice", "up", "app.toml")
	m.Settle()
	m.Define(talkers + "c.command = [$APP]\n")
	m.SpawnTo(pipe, "coppice", "apply", "app.toml").Exits(0)
	m.SpawnTo(pipe, "coppice", "restart", "c").Exits(0)
	expect.Equal(m.T, "the steps of c", strings.Join(m.Apps.Trace().Name("c").Steps(), ", "), "c start, c ready, c stopping, c stop, c start, c ready")
	up.Stop(syscall.SIGTERM)
}
