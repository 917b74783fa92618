package spawn

import (
	"errors"
	"os"
	"syscall"
)

// TryFork returns nil if this process can fork now, into the open folder of a
// cgroup unless that is nil. It runs no program and leaves no child.
//
// This is the one place where Go's vfork is safe, and it is much cheaper than a
// full fork: the exec fails at once, on a path for which no disk is asked.
func TryFork(cgroup *os.File) error {
	var attributes syscall.ProcAttr
	if cgroup != nil {
		attributes.Sys = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(cgroup.Fd())}
	}
	pid, err := syscall.ForkExec("/dev/null/none", []string{"none"}, &attributes)
	if errors.Is(err, syscall.ENOTDIR) {
		return nil // only a child that was born and ran gets as far as failing this exec
	}
	if err != nil {
		return err
	}
	_, _ = syscall.Wait4(pid, nil, 0, nil) // only to reap it
	return errors.New("the child was killed at birth")
}
