package detector

import (
	"fmt"
	"os"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Exit says how a process ended.
type Exit struct {
	// Known is false if the kernel would not say, as can happen for a process
	// that is not the caller's child, before Linux 6.15.
	Known bool
	// Code is the exit code of a process that no signal killed.
	Code int
	// Signal is the signal that killed the process, or 0.
	Signal syscall.Signal
}

// OK reports whether the process is known to have exited with code 0.
func (e Exit) OK() bool { return e == Exit{Known: true} }

// String returns a phrase such as "exited with code 3".
func (e Exit) String() string {
	switch {
	case !e.Known:
		return "ended with an unknown status"
	case e.Signal == 0:
		return fmt.Sprintf("exited with code %d", e.Code)
	case unix.SignalName(e.Signal) == "":
		return fmt.Sprintf("was killed by signal %d", int(e.Signal))
	default:
		return "was killed by " + unix.SignalName(e.Signal)
	}
}

// exitOf finds out how an ended process ended. It tries waitid, which answers for
// an unreaped child; /proc, which answers for any zombie; and the pidfd, which
// answers once the process is reaped. In this order, a reaping that happens
// meanwhile cannot make all three miss.
func exitOf(pidfd int, id Identity) Exit {
	if exit, _ := childExit(pidfd, unix.WNOWAIT); exit.Known {
		return exit
	}
	if exit := zombieExit(id); exit.Known {
		return exit
	}
	info := unix.PidfdInfo{Mask: unix.PIDFD_INFO_EXIT}
	if unix.IoctlPidfdInfo(pidfd, &info) == nil && info.Mask&unix.PIDFD_INFO_EXIT != 0 {
		return fromStatus(unix.WaitStatus(info.Exit_code))
	}
	return Exit{}
}

// childInfo is the start of a siginfo_t as waitid fills it in.
type childInfo struct {
	_, _, code     int32
	_              [0]uintptr
	pid, _, status int32
}

// childExit calls waitid without blocking. It also reports whether the process was
// an unreaped child of the caller's.
func childExit(pidfd, options int) (exit Exit, isChild bool) {
	const exited = 1 // CLD_EXITED
	var info unix.Siginfo
	err := unix.Waitid(unix.P_PIDFD, pidfd, &info, unix.WEXITED|unix.WNOHANG|options, nil)
	child := (*childInfo)(unsafe.Pointer(&info))
	switch {
	case err != nil || child.pid == 0:
		return Exit{}, err == nil
	case child.code == exited:
		return Exit{Known: true, Code: int(child.status)}, true
	default:
		return Exit{Known: true, Signal: syscall.Signal(child.status)}, true
	}
}

func zombieExit(id Identity) Exit {
	// /proc shows an exit status of 0 to a reader who may not trace the process.
	// Reading this link needs the same permission, and fails openly without it.
	if _, err := os.Readlink("/proc/" + strconv.Itoa(id.PID) + "/ns/pid"); err != nil {
		return Exit{}
	}
	entry, err := Inspect(id.PID)
	if err != nil || entry.Identity != id || !entry.Zombie || entry.Parent == 0 {
		return Exit{}
	}
	return fromStatus(entry.status)
}

func fromStatus(status unix.WaitStatus) Exit {
	if status.Signaled() {
		return Exit{Known: true, Signal: status.Signal()}
	}
	return Exit{Known: true, Code: status.ExitStatus()}
}
