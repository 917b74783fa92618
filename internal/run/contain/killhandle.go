package contain

import (
	"errors"
	"os"
	"syscall"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/cgroup"
)

// KillHandle holds open what it takes to kill a job, so that doing so needs no new
// descriptor and no search. It reaches the job's cgroup, its main process and that
// one's process group. The zero value reaches nothing. It is safe for concurrent
// use, also with Close.
type KillHandle struct {
	// Either is nil if the job has none.
	main     *detector.Process
	killFile *os.File
}

// OpenKillHandle opens those parts of a job that still exist.
func OpenKillHandle(h job.Handle) (*KillHandle, error) {
	k := &KillHandle{}
	var mainErr, groupErr error
	k.main, mainErr = detector.Open(h.Main)
	if h.Cgroup != "" {
		k.killFile, groupErr = cgroup.Group(h.Cgroup).KillSwitch()
	}
	if err := errors.Join(unlessGone(mainErr), groupErr); err != nil {
		k.Close()
		return nil, err
	}
	return k, nil
}

// Halt stops the main process and its group, and never blocks. Unlike dead ones,
// stopped processes still lead a search to their children.
func (k *KillHandle) Halt() { k.signal(syscall.SIGSTOP) }

// SendKill sends SIGKILL to all that the handle reaches.
func (k *KillHandle) SendKill() {
	k.signal(syscall.SIGKILL)
	if k.killFile != nil {
		_, _ = k.killFile.WriteString("1") // the cgroup may be gone
	}
}

func (k *KillHandle) signal(sig syscall.Signal) {
	if k.main != nil {
		// It may lead no group, or have ended.
		_ = k.main.SignalGroup(sig)
		_ = k.main.Signal(sig)
	}
}

// Close releases the descriptors. Halt and SendKill do nothing from then on.
func (k *KillHandle) Close() {
	if k.main != nil {
		k.main.Close()
	}
	if k.killFile != nil {
		k.killFile.Close()
	}
}
