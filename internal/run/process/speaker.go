package process

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"coppice/detector"
)

const (
	// tick is the unit of StartTicks.
	tick = 10 * time.Millisecond
	// justNow bounds the age of what a shell has started since a notice was sent.
	justNow = 2 * time.Second
)

var shells = []string{"sh", "dash", "bash", "ash", "ksh", "zsh", "busybox"}

// SpeaksForMain reports whether the sender of a notice is the main process or stands for it,
// as a worker does not. In doubt it says no. Any goroutine may call it.
func (j *Job) SpeaksForMain(pid int) bool {
	main := j.Processes.MainPID()
	if pid == 0 || main == 0 {
		return false
	} else if pid == main {
		return true
	}
	script, runs := j.script()
	waitsForAll := runs && !hasBackgroundJob(script)
	sender, err := detector.Inspect(pid)
	switch {
	case errors.Is(err, detector.ErrGone):
		// A notifier is soon gone, but so is a worker. A worker's master is still there.
		children, err := j.childrenOfMain()
		return waitsForAll && err == nil && !slices.ContainsFunc(children, func(e detector.Entry) bool { return !startedJustAfter(e, pid) })
	case err != nil || sender.Parent != main:
		return false
	case waitsForAll || programOf(pid) == "systemd-notify":
		return true
	case runs || !slices.Contains(shells, programOf(main)):
		return false
	}
	// The text of a script file is not known, but a shell waits for its only child.
	children, err := j.childrenOfMain()
	return err == nil && !slices.ContainsFunc(children, func(e detector.Entry) bool { return e.PID != pid })
}

// startedJustAfter looks at the age too, since pids wrap around.
func startedJustAfter(e detector.Entry, pid int) bool {
	var now unix.Timespec
	return e.PID > pid && unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) == nil &&
		e.StartTicks+uint64(justNow/tick) > uint64(time.Duration(now.Nano())/tick)
}

func programOf(pid int) string {
	path, _ := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid))
	return filepath.Base(path)
}
