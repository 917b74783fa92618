// Package priority gives a daemon a higher CPU priority than the processes that it
// starts, so that many busy ones cannot delay its heartbeats and cost it a lease.
//
// No child inherits the priority. A daemon calls Raise at its start, and Keep regularly.
package priority

import (
	"os"
	"runtime"
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// nice is the nice value of a raised thread.
const nice = -20

// raised counts the threads that have been raised. It is zero without Raise.
var raised atomic.Int64

// Raise raises this process, if it may and nobody has chosen its priority. The
// kernel gives each child the ordinary priority again.
func Raise() {
	attr, err := unix.SchedGetAttr(0, 0)
	if err != nil || attr.Policy != unix.SCHED_NORMAL || attr.Nice != 0 || raiseThread(0) != nil {
		return
	}
	// With autogroup scheduling the kernel shares the CPU among sessions first, so
	// the session's own nice value must be raised too.
	if session, _ := unix.Getsid(0); session == os.Getpid() {
		_ = os.WriteFile("/proc/self/autogroup", []byte(strconv.Itoa(nice)), 0) // not every kernel has it
	}
	raiseAll()
}

// Keep raises the threads that Go has started since, because the kernel resets their
// priority as it does a child's. It makes no system call unless there are any.
func Keep() {
	if known := raised.Load(); known != 0 {
		if threads, _ := runtime.ThreadCreateProfile(nil); int64(threads) > known {
			raiseAll()
		}
	}
}

func raiseAll() {
	// Only the ids are needed, and gopsutil's Threads would read every thread's stat file too.
	threads, err := os.ReadDir("/proc/self/task")
	if err != nil {
		return
	}
	for _, thread := range threads {
		if id, err := strconv.Atoi(thread.Name()); err == nil {
			_ = raiseThread(id) // it may have ended
		}
	}
	raised.Store(int64(len(threads)))
}

func raiseThread(id int) error {
	return unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_NORMAL, Flags: unix.SCHED_FLAG_RESET_ON_FORK, Nice: nice}, 0)
}
