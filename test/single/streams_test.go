package single

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/expect"
)

func TestALogOnAStandardStreamIsPassedOnBare(t *testing.T) {
	m := newMachine(t, `
[process.out]
command = '''printf '\033[31m{"a":'; until [ -e go ]; do sleep 0.05; done; printf '1}\033[0m\n%0200000d\n' 7; exec sleep 600'''
log = "/proc/1/fd/1"
[process.err]
command = "echo to-stderr; exec sleep 600"
log = "/dev/stderr"
[process.slow]
command = "touch go; exec sleep 600"
after = ["pause"]
[process.pause]
command = "sleep 0.5"
oneshot = true
after = ["out"]
`)
	stdout, err := os.Create(m.Files.Path("stdout"))
	m.Must(err)
	defer stdout.Close()
	up := m.SpawnTo(stdout, "coppice", "up", "app.toml", "--quiet")
	m.Settle()
	m.Eventually(0, "logs err", "to-stderr")
	m.Await("the long line is shown", func() bool { return strings.HasSuffix(m.Files.Read("stdout"), "7\n") })
	up.Stop(syscall.SIGTERM)
	expect.Equal(t, "standard error", up.Output(), "to-stderr\n")
	if got := m.Files.Read("stdout"); got != fmt.Sprintf("{\"a\":1}\n%0200000d\n", 7) {
		t.Errorf("standard output has %d bytes: %.100q", len(got), got)
	}
}

func TestASlowReaderGetsTheLastLines(t *testing.T) {
	const count = 4000
	m := newMachine(t, fmt.Sprintf(`
[process.a]
command = "seq -f %%0100g %d; touch printed; exec sleep 600"
log = "/dev/stdout"
`, count))
	ends, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	m.Must(err)
	reader, socket := os.NewFile(uintptr(ends[0]), "reader"), os.NewFile(uintptr(ends[1]), "socket")
	defer reader.Close()
	up := m.SpawnTo(socket, "coppice", "up", "app.toml", "--quiet")
	socket.Close()
	m.Await("all is printed", func() bool { return m.Files.Exists("printed") })
	up.Signal(syscall.SIGTERM)
	seen := 0
	for lines := bufio.NewScanner(reader); lines.Scan(); {
		if seen++; lines.Text() != fmt.Sprintf("%0100d", seen) {
			t.Fatalf("line %d is %q", seen, lines.Text())
		}
		if seen%100 == 0 {
			time.Sleep(150 * time.Millisecond) // the slowness under test
		}
	}
	expect.Equal(t, "the number of lines", seen, count)
	up.Exits(0)
}

func TestAMonitorPassesALogOnToItsOwnOutput(t *testing.T) {
	m := newMachine(t, "")
	m.Define(fmt.Sprintf(`
host.h1.address = %q
process.a = { command = "echo hello; exec sleep 600", log = "/dev/stdout" }
`, freeAddress(m)))
	m.Env = []string{"JOURNAL_STREAM=1:1"}
	m.Expect(0, "keys app.toml --out keys")
	flags := []string{"--host", "h1", "--config", "app.toml", "--keys", "keys/h1", "--supervised"}
	m.SpawnTo(nil, "decider", flags...)
	monitor := m.SpawnTo(nil, "monitor", flags...)
	m.Settle()
	monitor.AwaitOutput("a | hello\n")
	m.Eventually(0, "logs a", "hello")
}

func TestAProcessInheritsWhatItAsksFor(t *testing.T) {
	m := newMachine(t, `
[defaults]
command = 'echo "[$SHOP_KEY,$OTHER,$LISTEN_FDS]"; exec sleep 600'
[process]
none = {}
some.inherit_env = ["SHOP_*"]
all = { inherit_env = true, env = { OTHER = "own" } }
leaks = { inherit_env = true, command = 'echo "bad key $SHOP_KEY"; exit 1', restart = "never" }
`)
	m.Env = []string{"SHOP_KEY=hunter2", "OTHER=other", "LISTEN_FDS=3"}
	up := m.Launch()
	up.AwaitOutput("none | [,,]\n")
	up.AwaitOutput("some | [hunter2,,]\n")
	up.AwaitOutput("all | [hunter2,own,]\n")
	m.Secrets = []string{"hunter2"}
	m.Eventually(1, "status leaks", "bad key", "SHOP_KEY")
}

func TestATerminalAndAnOpenInputOutliveTheMonitor(t *testing.T) {
	asBothUsers(t, newMachine, `
[defaults]
tty = true
stdin = "open"
[process.watcher]
command = ["cat"]
[process.talker]
command = '''
[ -t 1 ] && echo "on a terminal" >/dev/stdout
trap 'echo goodbye; exit' TERM
until [ -e again ]; do sleep 0.05; done
echo still here
while :; do sleep 0.05; done'''
[process.fails]
command = "echo last words; exit 3"
restart = "never"
`, func(m *machine) {
		up := m.Launch()
		up.AwaitOutput("talker | on a terminal\n")
		m.Eventually(1, "status fails", "code 3", "last words")
		watcher := m.Running("watcher").PID
		m.Processes.Signal(syscall.SIGKILL, m.AwaitDeciders().Hosts[0].MonitorPID)
		m.Files.Touch("again")
		up.AwaitOutput("talker | still here\n")
		m.AwaitDeciders()
		expect.Equal(m.T, "the watcher's pid", m.Running("watcher").PID, watcher)
		m.Contains(m.Expect(0, "logs talker"), "on a terminal\nstill here\n")
		up.Stop(syscall.SIGINT)
		m.Contains(up.Output(), "talker | goodbye\n")
	})
}
