package contain

import (
	"errors"
	"os"
	"syscall"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/cgroup"
)

// KillHandle holds open what it takes to kill a job, so that doing so needs no
// descriptor and no search. It reaches the job's cgroup, its main process and the
// group which that leads. It is safe for concurrent use, also with Close.
type KillHandle struct {
	// Either is nil if the job has none.
	main       *detector.Process
	killSwitch *os.File
}

// OpenKillHandle takes hold of as much of a job as exists.
func OpenKillHandle(h job.Handle) (*KillHandle, error) {
	g := &KillHandle{}
	var mainErr, groupErr error
	g.main, mainErr = detector.Open(h.Main)
	if h.Cgroup != "" {
		g.killSwitch, groupErr = cgroup.Group(h.Cgroup).KillSwitch()
	}
	if err := errors.Join(unlessGone(mainErr), groupErr); err != nil {
		g.Close()
		return nil, err
	}
	return g, nil
}

// Halt stops the main process and its group, and never blocks. Unlike dead ones,
// stopped processes still lead a search to their children.
func (g *KillHandle) Halt() { g.signal(syscall.SIGSTOP) }

// SendKill sends SIGKILL to all that the grip reaches.
func (g *KillHandle) SendKill() {
	g.signal(syscall.SIGKILL)
	if g.killSwitch != nil {
		_, _ = g.killSwitch.WriteString("1") // the cgroup may be gone
	}
}

func (g *KillHandle) signal(sig syscall.Signal) {
	if g.main != nil {
		// It may lead no group, or have ended.
		_ = g.main.SignalGroup(sig)
		_ = g.main.Signal(sig)
	}
}

// Close lets go. Halt and SendKill do nothing from then on.
func (g *KillHandle) Close() {
	if g.main != nil {
		g.main.Close()
	}
	if g.killSwitch != nil {
		g.killSwitch.Close()
	}
}
