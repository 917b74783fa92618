package single

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/testing/expect"
)

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		expect.Unavailable(t, errors.New("this test needs root, to run processes as another user"))
	}
}

func TestAUserWhoCannotEnterTheDefaultFolderRunsInTheRoot(t *testing.T) {
	needRoot(t)
	const web = `
[process.web]
command = "echo runs in $(pwd).; exec sleep 600"
user = "nobody"
ready = { command = "test $(pwd) = /" }
stop_command = "echo stops in $(pwd).; kill $MAINPID"
`
	m := newMachine(t, web)
	m.Must(os.Chmod(m.Files.Path(""), 0o700))
	m.Up()
	m.Expect(0, "stop web")
	m.Eventually(0, "logs web", "runs in /.", "stops in /.")

	const other = web + "[process.other]\nuser = \"nobody\"\n"
	for _, keys := range []string{"command = \"sleep 600\"\ndir = \".\"", `command = ["bin/sleep", "600"]`, "command = \"true\"\npidfile = \"pid\""} {
		m.Define(other + keys)
		m.Expect(1, "apply app.toml", "cannot enter the folder", "`dir`")
	}
	m.Define(other + `command = ["sh", "-c", "echo runs in $(pwd).; exec sleep 600"]`)
	m.Expect(0, "apply app.toml")
	m.Eventually(0, "logs other", "runs in /.")
}

// sendNotice is a command that takes NOTIFY_SOCKET for a path, and sends its argument.
const sendNotice = `/usr/bin/python3 -c 'import os, socket, sys; socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(sys.argv[1].encode(), os.environ["NOTIFY_SOCKET"])'`

func TestNotifySocketIsAPathThatGoesWithItsProcess(t *testing.T) {
	definition := fmt.Sprintf("[process.web]\nready = \"notify\"\ncommand = %q\n",
		"printf %s $NOTIFY_SOCKET >address; "+sendNotice+" READY=1; exec sleep 600")
	asBothUsers(t, newMachine, definition, func(m *machine) {
		up := m.Up()
		first := m.Files.Read("address")
		m.Crash("web")
		if _, err := os.Lstat(first); err == nil {
			m.T.Errorf("%s has outlived its process", first)
		}
		up.Stop(syscall.SIGTERM)
		if _, err := os.Lstat(filepath.Dir(first)); err == nil {
			m.T.Errorf("the folder of %s has outlived `coppice up`", first)
		}
	})
}

func TestNotifySocketIsReachedByAnotherUserInAnotherNetwork(t *testing.T) {
	needRoot(t)
	if err := exec.Command("unshare", "--net", "true").Run(); err != nil {
		expect.Unavailable(t, fmt.Errorf("this test needs a network namespace: %w", err))
	}
	m := newMachine(t, fmt.Sprintf("[process.web]\nready = \"notify\"\ncommand = %q\n",
		"unshare --net setpriv --reuid 65534 --regid 65534 --clear-groups "+sendNotice+" READY=1; exec sleep 600"))
	m.Up()
	m.Running("web")
}

func TestAProcessThatHangsAfterStoppingIsReplaced(t *testing.T) {
	// Only the first incarnation hangs. It ignores SIGTERM, and goes on with its heartbeats.
	script := fmt.Sprintf(`%[1]s READY=1; mkdir $COPPICE_NAME && trap "" TERM && %[1]s STOPPING=1; while sleep 0.5; do %[1]s WATCHDOG=1; done`, sendNotice)
	m := newMachine(t, fmt.Sprintf(`
[defaults]
command = %q
ready = "notify"
stop_timeout = "2s"
[process.silent]
[process.beating]
heartbeat = "1h"
`, script))
	m.Launch()
	m.AwaitStatus("both are replaced", func(s api.Status) bool {
		return s.AsWanted && len(s.Processes) == 2 && !slices.ContainsFunc(s.Processes, func(p api.Process) bool { return p.Restarts == 0 })
	})
	expect.Equal(t, "how many were overdue", strings.Count(m.Expect(0, "events"), "sent STOPPING=1 and did not end within its stop_timeout of 2s") >= 2, true)
	m.Lacks(m.Logs()["monitor-local.log"], "did not stop within") // neither got a second stop_timeout
}

func TestAStrangerOnThePortDoesNotMakeAProcessReady(t *testing.T) {
	asBothUsers(t, newMachine, "", func(m *machine) {
		stranger, err := net.Listen("tcp", "127.0.0.3:0")
		m.Must(err)
		defer stranger.Close()
		m.Define(fmt.Sprintf(`
[process.db]
command = ["sh", "-c", 'until rm go 2>/dev/null; do sleep 0.05; done; exec "$@"', "-", $APP, "-http", %[1]q]
ready = { tcp = %[1]q }
[process.web]
command = [$APP]
needs = ["db"]
`, stranger.Addr()))
		holder := fmt.Sprintf("(pid %d", os.Getpid())
		if m.Processes.AsNobody() {
			holder = "a process of uid 0"
		}
		m.Launch()
		m.Eventually(1, "status", stranger.Addr().String()+" is held by", holder)
		m.Files.Touch("go")
		m.Eventually(0, "events", "db crashed", "is held by", holder)
		m.Lacks(m.Expect(0, "events"), "db up", "web starting", "web up")

		stranger.Close()
		m.Files.Touch("go")
		m.Running("web")
		m.Lacks(m.Process("db").StatusText, "is held by")
	})
}
