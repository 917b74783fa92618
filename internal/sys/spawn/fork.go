package spawn

import (
	"os"
	"runtime"
	"syscall"
	"unsafe"
)

// exitUnstarted is the exit code of a child whose script has failed.
const exitUnstarted = 127

// cloneArgs is struct clone_args of clone3(2).
type cloneArgs struct {
	flags, pidfd, _, _, exitSignal, _, _, _, _, _, cgroup uint64
}

// fork makes a child that runs the script.
func (s *script) fork(cgroup *os.File) (*Child, error) {
	pidfd := new(int32)
	flags := uintptr(syscall.CLONE_PIDFD) | uintptr(syscall.SIGCHLD)
	clone := step{call: syscall.SYS_CLONE, args: [4]uintptr{flags, 0, addressOf(s, pidfd)}}
	if runtime.GOARCH == "s390x" {
		clone.args[0], clone.args[1] = 0, flags
	}
	// Use clone3 only for a cgroup, since some sandboxes forbid it.
	if cgroup != nil {
		args := &cloneArgs{
			flags: syscall.CLONE_PIDFD | syscall.CLONE_INTO_CGROUP, pidfd: uint64(addressOf(s, pidfd)),
			exitSignal: uint64(syscall.SIGCHLD), cgroup: uint64(cgroup.Fd()),
		}
		clone = step{call: sysClone3, args: [4]uintptr{addressOf(s, args), unsafe.Sizeof(*args)}}
	}
	pid, errno := forkAndRunScript(&clone, s)
	runtime.KeepAlive(s)
	runtime.KeepAlive(cgroup)
	if errno != 0 {
		return nil, os.NewSyscallError("fork", errno)
	}
	return &Child{PID: int(pid), Pidfd: int(*pidfd)}, nil
}

// forkAndRunScript returns only in the parent. The child has no Go scheduler, so
// nothing here may enter it: signals are blocked, and the stack is never checked.
//
//go:nosplit
//go:norace
//go:nocheckptr
func forkAndRunScript(clone *step, s *script) (pid uintptr, errno syscall.Errno) {
	all, before := ^uint64(0), uint64(0)
	_, _, _ = syscall.RawSyscall6(syscall.SYS_RT_SIGPROCMASK, setSignalMask, uintptr(unsafe.Pointer(&all)), uintptr(unsafe.Pointer(&before)), signalSetSize, 0, 0)
	pid, _, errno = syscall.RawSyscall6(clone.call, clone.args[0], clone.args[1], clone.args[2], 0, 0, 0)
	if pid != 0 || errno != 0 {
		_, _, _ = syscall.RawSyscall6(syscall.SYS_RT_SIGPROCMASK, setSignalMask, uintptr(unsafe.Pointer(&before)), 0, signalSetSize, 0, 0)
		return pid, errno
	}
	report := s.report
	for i := range s.steps {
		if i == s.movedAt {
			report = s.moved
		}
		next := &s.steps[i]
		if _, _, errno = syscall.RawSyscall6(next.call, next.args[0], next.args[1], next.args[2], next.args[3], 0, 0); errno != 0 && !next.optional {
			break
		}
	}
	cause := uint32(errno)
	_, _, _ = syscall.RawSyscall6(syscall.SYS_WRITE, report, uintptr(unsafe.Pointer(&cause)), unsafe.Sizeof(cause), 0, 0, 0)
	for {
		_, _, _ = syscall.RawSyscall6(syscall.SYS_EXIT_GROUP, exitUnstarted, 0, 0, 0, 0, 0)
	}
}
