package shortage

import (
	"errors"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// fewDescriptors is less than a start or a round of dials needs.
const fewDescriptors = 3

// WhyNoDescriptors says what keeps this process from opening a few files; empty for nothing.
func WhyNoDescriptors() string {
	var err error
	for i := 0; i < fewDescriptors && err == nil; i++ {
		var fd int
		if fd, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err == nil {
			defer unix.Close(fd)
		}
	}
	switch {
	case errors.Is(err, unix.EMFILE):
		return "it is out of file descriptors (too many open files); raise its limit on open files, as with LimitNOFILE or prlimit"
	case errors.Is(err, unix.ENFILE):
		return "its host is out of file descriptors (too many open files); end the process that leaks them, or raise fs.file-max"
	}
	return ""
}

// Mentioned reports whether the text of an error, or of a crash of the Go
// runtime, tells of a lack of tasks, descriptors or memory.
func Mentioned(text string) bool {
	for _, words := range []string{
		unix.EAGAIN.Error(), unix.EMFILE.Error(), unix.ENOMEM.Error(),
		"failed to create new os thread", "out of pids", "out of memory", "failed to reserve",
	} {
		if strings.Contains(strings.ToLower(text), words) {
			return true
		}
	}
	return false
}

// WhyNoTasks says what keeps this process from forking; empty for nothing. It makes a
// trial, since the limit may be that of a cgroup which this process cannot see.
func WhyNoTasks() string {
	// The child fails its exec at once, and no disk is asked for this path.
	_, err := syscall.ForkExec("/dev/null/none", []string{"none"}, &syscall.ProcAttr{})
	switch {
	case errors.Is(err, unix.EAGAIN):
		return "its host is out of pids (a limit on processes and threads is reached), so nothing can be started; " +
			"end the process that leaks threads or children, or raise TasksMax, pids.max or ulimit -u"
	case errors.Is(err, unix.ENOMEM):
		return "its host is out of memory, so nothing can be started; end the process that takes it"
	}
	return ""
}
