package clock

import (
	"fmt"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/wait"
)

// Timer fires at a time on the clock of Now. Go's own timers stand still during
// a suspend, and would be late by its whole length.
type Timer struct {
	// C may also fire for an earlier Set, so its reader must check the clock.
	C    <-chan struct{}
	file *os.File
	conn syscall.RawConn
}

// NewTimer returns a timer that is not set. Once made, it needs no further
// descriptor or thread.
func NewTimer() (*Timer, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_BOOTTIME, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot make a timer: %w; check the limit on open files", err)
	}
	fired := make(chan struct{}, 1)
	t := &Timer{C: fired, file: os.NewFile(uintptr(fd), "timer")}
	// Only a file that Go's poller has taken accepts a deadline.
	if err := t.file.SetReadDeadline(time.Time{}); err != nil {
		t.file.Close()
		return nil, fmt.Errorf("cannot wait for a timer: %w; check fs.epoll.max_user_watches", err)
	}
	t.conn, _ = t.file.SyscallConn() // fails only for a nil file
	go func() {
		// This never reports that it is done, so it is called at each expiry until Close.
		_ = t.conn.Read(func(fd uintptr) bool {
			var expiries uint64
			if _, _, err := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&expiries)), unsafe.Sizeof(expiries)); err == 0 {
				wait.Nudge(fired)
			}
			return false
		})
	}()
	return t, nil
}

// Set has the timer fire once, at that time or at once if it has passed.
func (t *Timer) Set(at time.Duration) {
	// Zero would switch it off.
	setting := unix.ItimerSpec{Value: unix.NsecToTimespec(max(1, int64(at)))}
	_ = t.conn.Control(func(fd uintptr) { // a closed timer stays silent
		// The arguments are valid, so it cannot fail. It is raw for the same reason as Now.
		_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, fd, unix.TFD_TIMER_ABSTIME, uintptr(unsafe.Pointer(&setting)), 0, 0, 0)
	})
}

// Close ends the timer.
func (t *Timer) Close() { _ = t.file.Close() }
