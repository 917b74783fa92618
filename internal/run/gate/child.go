package gate

import (
	"errors"
	"os"
	"strconv"
	"strings"
	"syscall"
	"unsafe"
)

const (
	argvName = "coppice-gate"
	socketFD = 3

	exitUnreleased = 125
	exitFailed     = 127
)

var staying bool

// init is the main function of a gate, and does nothing in any other process. It
// runs on the first thread, so the signal mask set here is the one that the exec
// passes on.
func init() {
	if len(os.Args) == 2 && os.Args[0] == relayName {
		relay()
	}
	if len(os.Args) != 2 || os.Args[0] != argvName {
		return
	}
	plan, released := awaitPlan()
	if !released {
		syscall.Exit(exitUnreleased)
	}
	if len(plan.Command) == 0 && !plan.Rehearsal {
		staying = true
		setLimitMark(plan.ResidentLimit)
		tellParent(string(replyProceeding))
		return
	}
	reason := execPlan(plan).Error()
	_, _ = os.Stderr.WriteString("coppice: " + reason + "\n") // the parent is told as well
	tellParent(string(replyFailed) + reason)
	syscall.Exit(exitFailed)
}

// Staying reports whether this process is a gate that was released with an empty
// plan. Such a gate does no exec, and goes on into this program's main function.
func Staying() bool { return staying }

// Ready tells the parent of a gate that stays, if it lives, that the gate is ready.
func Ready() { tellParent(string(replyReady)) }

func tellParent(words string) {
	_ = syscall.Sendto(socketFD, []byte(words), syscall.MSG_NOSIGNAL, nil) // the parent may have died, and a released job goes on without it
}

// awaitPlan reports false if the parent closes the socket, or dies, before it has
// sent a whole plan.
func awaitPlan() (Plan, bool) {
	var wire strings.Builder
	buf := make([]byte, 4096)
	for !strings.HasSuffix(wire.String(), endMark) {
		n, err := syscall.Read(socketFD, buf)
		if errors.Is(err, syscall.EINTR) {
			continue
		}
		if n <= 0 {
			return Plan{}, false
		}
		wire.Write(buf[:n])
	}
	plan, err := Decode(wire.String())
	return plan, err == nil
}

// execPlan sets the process up as the plan says, and does the exec. It returns
// only if it fails.
func execPlan(plan Plan) error {
	setLimitMark(plan.ResidentLimit)
	closeOnExec()
	if plan.Umask != nil {
		syscall.Umask(*plan.Umask)
	}
	if err := raiseHardLimits(plan.Limits); err != nil {
		return err
	}
	if err := changeUser(plan.User); err != nil {
		return errors.New("cannot change user or group: " + err.Error() + "; run the monitor as root, or remove `user` and `group`")
	}
	if err := enterFolder(plan); err != nil {
		return errors.New("cannot enter the folder " + plan.Dir + ": " + err.Error() + "; create it, let the user in, or change `dir`")
	}
	if plan.Rehearsal {
		return checkExec(plan)
	}
	path, err := findProgram(plan.Command[0], plan.Env)
	if err != nil {
		return err
	}
	if err := setUpStreams(plan); err != nil {
		return err
	}
	return execute(path, plan)
}

// enterFolder does not fall back for a program with a relative path, which would then name another file.
func enterFolder(plan Plan) error {
	err := syscall.Chdir(plan.Dir)
	relative := len(plan.Command) > 0 && strings.Index(plan.Command[0], "/") > 0
	if plan.FallbackDir != "" && !relative && (errors.Is(err, syscall.EACCES) || errors.Is(err, syscall.ENOENT)) {
		return syscall.Chdir(plan.FallbackDir)
	}
	return err
}

// execute allocates nothing once the limits are set: under a low one on memory
// the gate's heap could not grow.
func execute(path string, plan Plan) error {
	// A plan holds no NUL byte, so these cannot fail.
	file, _ := syscall.BytePtrFromString(path)
	argv, _ := syscall.SlicePtrFromStrings(plan.Command)
	env, _ := syscall.SlicePtrFromStrings(plan.Env)
	// Go raised the limit on open files, and only an Exec, even a failed one, puts it back.
	_ = syscall.Exec("", nil, nil)
	tellParent(string(replyProceeding))
	if err := setLimits(plan.Limits); err != nil {
		return err
	}
	resetSignals()
	_, _, errno := syscall.RawSyscall(syscall.SYS_EXECVE,
		uintptr(unsafe.Pointer(file)), uintptr(unsafe.Pointer(&argv[0])), uintptr(unsafe.Pointer(&env[0])))
	return explainExec(path, errno)
}

// checkExec exits with 0 if the exec would work, and otherwise returns why not.
func checkExec(plan Plan) error {
	if len(plan.Command) > 0 {
		path, err := findProgram(plan.Command[0], plan.Env)
		if err != nil {
			return err
		}
		if err := mayExecute(path); err != nil {
			return explainExec(path, err)
		}
	}
	tellParent(string(replyProceeding))
	syscall.Exit(0)
	return nil
}

func changeUser(user *Credentials) error {
	if user == nil {
		return nil
	}
	if err := syscall.Setgroups(user.Groups); err != nil {
		return err
	}
	if err := syscall.Setgid(user.GID); err != nil {
		return err
	}
	// Setuid drops ambient capabilities only in a change from root. Clear them, or a
	// monitor that is not root would pass its own on to the command.
	const ambient, clearAll = 47, 4 // PR_CAP_AMBIENT, PR_CAP_AMBIENT_CLEAR_ALL
	if _, _, errno := syscall.RawSyscall6(syscall.SYS_PRCTL, ambient, clearAll, 0, 0, 0, 0); errno != 0 && errno != syscall.EINVAL {
		return errno
	}
	return syscall.Setuid(user.UID)
}

// setLimitMark stores the job's marker in the soft RLIMIT_RSS, unless somebody has
// set a real limit there. See contain.LimitMark.
func setLimitMark(mark uint64) {
	const resident = 5 // RLIMIT_RSS
	var limit syscall.Rlimit
	if mark != 0 && syscall.Getrlimit(resident, &limit) == nil && limit.Cur >= 1<<62 {
		limit.Cur = mark
		_ = syscall.Setrlimit(resident, &limit) // the marker is in the environment too
	}
}

// closeOnExec keeps the socket, and any descriptor that the parent has itself
// inherited, from reaching the command.
func closeOnExec() {
	const closeRange, rangeOnExec = 436, 4
	syscall.CloseOnExec(socketFD)
	if _, _, errno := syscall.RawSyscall(closeRange, socketFD, 1<<31-1, rangeOnExec); errno == 0 {
		return
	}
	entries, _ := os.ReadDir("/proc/self/fd") // for kernels before 5.11
	for _, entry := range entries {
		if fd, _ := strconv.Atoi(entry.Name()); fd > socketFD {
			syscall.CloseOnExec(fd)
		}
	}
}

// resetSignals undoes what an exec would keep: ignored and blocked signals.
// It removes the Go runtime's handlers, so nothing but the exec may follow.
func resetSignals() {
	const signals, setSize, setMask = 64, 8, 2
	var zero [8]uint64 // both the default action and the empty set
	for sig := uintptr(1); sig <= signals; sig++ {
		_, _, _ = syscall.RawSyscall6(syscall.SYS_RT_SIGACTION, sig, uintptr(unsafe.Pointer(&zero)), 0, setSize, 0, 0)
	}
	_, _, _ = syscall.RawSyscall6(syscall.SYS_RT_SIGPROCMASK, setMask, uintptr(unsafe.Pointer(&zero)), 0, setSize, 0, 0)
}
