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

	"golang.org/x/sys/unix"
)

// promisedFields maps the paths of the stable JSON fields to their types.
func (m *machine) promisedFields() map[string]string {
	data, err := os.ReadFile("../../internal/cli/testdata/surface.txt")
	m.must(err)
	fields := map[string]string{}
	for _, match := range regexp.MustCompile(`(?m)^json (\S+) (.*)$`).FindAllStringSubmatch(string(data), -1) {
		fields[match[1]] = match[2]
	}
	return fields
}

// conform checks that a value has the promised type, all that is promised to be there, and no more.
func (m *machine) conform(fields map[string]string, path string, value any) {
	m.Helper()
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
			m.conform(fields, path+"[]", item)
		}
	case map[string]any:
		if got = "object"; want == "status" || !strings.Contains(path, ".") {
			got = want
		}
		if want == "status" {
			path = want
		}
		for name, field := range value {
			m.conform(fields, path+"."+name, field)
		}
		for promised, kind := range fields {
			name, inside := strings.CutPrefix(promised, path+".")
			if _, has := value[name]; inside && !has && !strings.ContainsAny(name, ".[") && !strings.HasSuffix(kind, "absent") {
				m.Errorf("%s is missing", promised)
			}
		}
	}
	if got != want {
		m.Errorf("%s is %s, and is promised as %q", path, got, want)
	}
}

func TestCommandsPrintThePromisedJSON(t *testing.T) {
	m := newMachine(t, twoHosts+`
c = { command = "echo hello; exec sleep 600", hosts = ["h1", "h2"], ready = { delay = "1ms" } }
[app.both]
members = ["a", "b"]
`)
	fields := m.promisedFields()
	check := func(kind, text string) {
		m.Helper()
		m.mentions(text, "}\n")
		for line := range strings.Lines(text) {
			var object map[string]any
			m.must(json.Unmarshal([]byte(line), &object))
			if own := fmt.Sprint("up-", object["kind"]); fields[own+".text"] != "" {
				m.conform(fields, own, object)
			} else {
				m.conform(fields, kind, object)
			}
		}
	}
	m.write("Procfile", "web: sleep 600\n")
	m.write("bad.toml", "[process.a]\n")
	m.write("new.toml", strings.Replace(m.read("app.toml"), "600", "601", 1))
	check("error", m.expect(3, "status --json"))
	check("error", m.expect(2, "check bad.toml --json"))
	up := m.spawn("up", "app.toml", "--json")
	m.settle()
	up.awaitOutput("hello")
	for _, pair := range []string{
		"version: version", "check: check app.toml", "import: import Procfile", "keys: keys app.toml --out keys", "keys: keys app.toml --out keys",
		"plan: plan app.toml --offline", "plan: plan", "plan: plan --crash a", "plan: plan new.toml", "status: wait", "status: wait a",
		"config: config", "logs: logs c", "why: why a", "why: why both", "why: why h1", "apply: apply app.toml", "apply: apply new.toml",
		"order: stop a", "why: why both", "order: start a", "order: restart b", "order: clear both", "order: pause", "order: resume",
		"order: move c h2", "order: drain h2", "order: undrain h2", "order: fence h2", "status: wait", "event: events",
	} {
		kind, line, _ := strings.Cut(pair, ": ")
		check(kind, m.expect(0, line+" --json"))
	}
	check("status", m.coppice("status", "--json").out)
	check("plan", m.expect(1, "plan --lose h1 --json"))
	up.end(syscall.SIGINT)
	check("event", up.output())
	check("rescue", m.expect(0, "rescue --host h1 --others-are-gone --json"))
}

// terminal returns a pseudo-terminal of that height, all of whose output goes to a file.
func (m *machine) terminal(rows uint16, file string) *os.File {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	m.must(err)
	m.Cleanup(func() { master.Close() })
	m.must(unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	m.must(unix.IoctlSetWinsize(int(master.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: rows, Col: 200}))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	m.must(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|syscall.O_NOCTTY, 0)
	m.must(err)
	m.Cleanup(func() { terminal.Close() })
	record, err := os.Create(m.path(file))
	m.must(err)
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
	up := m.up()
	const clear = "\x1b[H\x1b[2J"
	shows := func(file, pattern string) {
		m.Helper()
		m.await(fmt.Sprintf("%q on the terminal", pattern), func() bool {
			screens := strings.Split(m.read(file), clear)
			return regexp.MustCompile(pattern).MatchString(screens[len(screens)-1])
		})
	}
	m.spawnTo(m.terminal(50, "tall"), "status", "--watch")
	m.spawnTo(m.terminal(5, "short"), "status", "--watch")
	m.spawnTo(m.terminal(50, "logs"), "logs", "a", "--follow")
	shows("tall", "^cluster coppice: \x1b\\[32mas wanted")
	shows("short", "as wanted.*\n$")
	shows("logs", "^blink\r\n")

	m.touch("fail")
	m.signal(syscall.SIGKILL, m.process("a").PID)
	shows("tall", "untrusted.*blink")
	up.signal(syscall.SIGINT)
	up.exit(0)
	shows("tall", "^nothing answers")
	m.remove("fail")
	m.launch()
	shows("tall", "^cluster coppice")
	if all := m.read("tall") + m.read("logs"); strings.Contains(all, "title") || strings.Contains(all, "[5m") {
		m.Fatalf("a process's escape sequence reached the terminal:\n%q", all)
	}
}

func TestAClosedPipeCutsNoOrderShort(t *testing.T) {
	m := newMachine(t, talkers)
	reader, pipe, err := os.Pipe()
	m.must(err)
	defer pipe.Close()
	reader.Close()
	up := m.spawnTo(pipe, "up", "app.toml")
	m.settle()
	m.define(talkers + "c.command = [APP]\n")
	m.spawnTo(pipe, "apply", "app.toml").exit(0)
	m.spawnTo(pipe, "restart", "c").exit(0)
	m.equal("the steps of c", strings.Join(m.trace().Name("c").Steps(), ", "), "c start, c ready, c stopping, c stop, c start, c ready")
	up.end(syscall.SIGTERM)
}
