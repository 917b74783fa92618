package drivertest

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver/registry"
)

// notifyVariable makes the test binary send its arguments through sd_notify.
const notifyVariable = "DRIVERTEST_NOTIFY"

// Main runs the tests, unless this process was started to play a part in one.
func Main(m *testing.M) {
	registry.Kinds.Reexec()
	if os.Getenv(notifyVariable) != "" {
		sendNotices(os.Args[1:])
		return
	}
	m.Run()
}

func sendNotices(notices []string) {
	conn, err := net.Dial("unixgram", os.Getenv("NOTIFY_SOCKET"))
	for _, notice := range notices {
		if err == nil {
			_, err = conn.Write([]byte(notice))
		}
	}
	if err != nil {
		panic(err)
	}
}

// Notify returns a shell command that sends each notice as a datagram.
func Notify(notices ...string) string {
	self, _ := os.Executable()
	return fmt.Sprintf("GORACE=atexit_sleep_ms=0 %s=1 %s %s", notifyVariable, self, strings.Join(notices, " "))
}

// AwaitFile is a shell command that waits for Touch.
func AwaitFile(name string) string { return "until [ -e " + name + " ]; do sleep 0.01; done" }

// Shell returns the process "app", which runs a script.
func Shell(script string) *apptree.Process {
	return &apptree.Process{Name: "app", Kind: apptree.KindCommand, Command: []string{"/bin/sh", "-c", script}, StopSignal: "TERM"}
}

// Forking is Shell with the pidfile "pid".
func Forking(script string) *apptree.Process {
	spec := Shell(script)
	spec.Pidfile = "pid"
	return spec
}

// Checked returns a process with one frequent check, which runs a script.
func Checked(script string, timeout time.Duration) *apptree.Process {
	spec := Shell("true")
	spec.Checks = []apptree.Check{{Probe: apptree.Probe{Command: Shell(script).Command}, Every: 5 * time.Millisecond, Timeout: timeout}}
	return spec
}

// mockAgent notes each start, stop and probe. A file named for an action is run in
// its place, but the file "meta-data" is printed.
const mockAgent = `#!/bin/sh
case $1 in
meta-data) cat "$OCF_ROOT/meta-data"; exit ;;
validate-all) ;;
*) test "$OCF_RESKEY_CRM_meta_interval" = 0 && echo $1 >> calls ;;
esac
test -e on-$1 && . ./on-$1
case $1 in
start) touch active ;;
stop) rm -f active ;;
monitor) test -e active || exit 7 ;;
*) exit 3 ;;
esac
`

// Agent returns the resource "app". It is up while the file "active" exists. Its agent lists
// its calls in the file "calls", and first runs the file "on-ACTION" if there is one.
func (r *Runner) Agent() *apptree.Process {
	r.Write("agent.text", mockAgent)
	spec := &apptree.Process{Name: "app", Kind: apptree.KindOCF, StartTimeout: Patience, StopTimeout: Patience, Agent: apptree.Agent{
		AgentName: apptree.AgentName{Provider: "test", Type: "mock"}, Root: r.Dir, Params: map[string]string{"password": "open sesame"},
		MonitorEvery: 20 * time.Millisecond, MonitorTimeout: Patience,
	}}
	// Written by a child, so that no fork of ours holds it open for writing.
	Must(r, exec.Command("install", "-D", r.Path("agent.text"), spec.Agent.Path()).Run())
	return spec
}

// Stranger starts a process that belongs to no job.
func Stranger(t testing.TB) detector.Identity {
	command := exec.Command("sleep", "600")
	Must(t, command.Start())
	t.Cleanup(func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	})
	id, err := detector.Identify(command.Process.Pid)
	Must(t, err)
	return id
}

// Running reports whether a process is alive.
func Running(id detector.Identity) bool {
	entry, err := detector.Inspect(id.PID)
	return err == nil && entry.Identity == id && !entry.Zombie
}

// Reaped reports whether not even a zombie is left of a process.
func Reaped(id detector.Identity) bool {
	now, err := detector.Identify(id.PID)
	return errors.Is(err, detector.ErrGone) || err == nil && now != id
}

// AnyLeft reports whether a job may still have a process.
func AnyLeft(h job.Handle) bool { return !contain.Of(h).Empty() }
