package testcluster

import (
	"fmt"
	"slices"
	"strings"
	"syscall"

	"coppice/internal/sys/statedir"
	"coppice/internal/testing/expect"
)

// Daemons starts, signals and watches the daemons of any host.
type Daemons struct{ assert expect.Assertions }

// Start starts a monitor or decider, and does not wait for it.
func (d Daemons) Start(h *Host, daemon statedir.Daemon, flags ...string) (pid int) {
	d.assert.T.Helper()
	pid, err := h.StartDaemon(daemon, flags...)
	d.assert.Must(err)
	return pid
}

// Restart is Start, after SIGTERM has ended the daemon that ran.
func (d Daemons) Restart(h *Host, daemon statedir.Daemon, flags ...string) (pid int) {
	d.assert.T.Helper()
	d.assert.Must(h.EndDaemon(daemon, syscall.SIGTERM))
	return d.Start(h, daemon, flags...)
}

// Signal signals a daemon, which must run, and returns its pid. After SIGSTOP it
// waits until the daemon stands still.
func (d Daemons) Signal(h *Host, daemon statedir.Daemon, signal syscall.Signal) (pid int) {
	d.assert.T.Helper()
	pid, err := h.SignalDaemon(daemon, signal)
	d.assert.Must(err)
	if signal == syscall.SIGSTOP {
		d.assert.Must(h.AwaitStopped(pid))
	}
	return pid
}

// AwaitNext waits until another process has taken the place of the one with that pid.
func (d Daemons) AwaitNext(h *Host, daemon statedir.Daemon, old int) {
	d.assert.T.Helper()
	d.assert.Await(fmt.Sprintf("another %s runs on %s", daemon, h.Name), func() bool { return !slices.Contains([]int{0, old}, h.PID(daemon)) })
}

// Crash kills a daemon, and waits until the others have started it again.
func (d Daemons) Crash(h *Host, daemon statedir.Daemon) {
	d.assert.T.Helper()
	d.AwaitNext(h, daemon, d.Signal(h, daemon, syscall.SIGKILL))
}

// AwaitLog waits until a daemon of the host has logged the words.
func (d Daemons) AwaitLog(h *Host, words string) {
	d.assert.T.Helper()
	d.assert.Await(fmt.Sprintf("%s logs %q", h.Name, words), func() bool { return strings.Contains(h.Log(), words) })
}
