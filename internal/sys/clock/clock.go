// Package clock reads the one clock on which all timeouts and leases are measured.
//
// That clock never goes back, and keeps running while the machine is suspended, so a
// lease cannot outlast its term unnoticed. The daemons read it and pass the time to
// the cores, which read no clock themselves.
package clock

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Now returns the time since the machine booted. It ignores steps of the wall
// clock, goes on counting through a suspend, and is the same for all processes
// of a host, so one of them can hand a deadline to another.
func Now() time.Duration {
	var ts unix.Timespec
	// An ordinary system call would wake the Go runtime's sysmon thread, which costs an
	// idle daemon more CPU than the call itself.
	if _, _, err := unix.RawSyscall(unix.SYS_CLOCK_GETTIME, unix.CLOCK_BOOTTIME, uintptr(unsafe.Pointer(&ts)), 0); err != 0 {
		// Any made-up value could keep an expired lease alive.
		panic("clock: cannot read CLOCK_BOOTTIME: " + err.Error())
	}
	return time.Duration(ts.Nano())
}
