package reserve

import (
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// Descriptors are held only to be closed when others must be opened. The zero
// value holds none. It is safe for concurrent use.
type Descriptors struct {
	mu   sync.Mutex
	held []int
}

// Fill holds count descriptors, or as many as it can get.
func (d *Descriptors) Fill(count int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(d.held) < count {
		// Unlike a dup, it also keeps a place in the host's table of open files.
		fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
		if err != nil {
			return os.NewSyscallError("eventfd", err)
		}
		d.held = append(d.held, fd)
	}
	return nil
}

// Release makes all the room that it can: it closes the descriptors, and raises
// the limit to its ceiling, since it may have been lowered to less than their numbers.
func (d *Descriptors) Release() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, fd := range d.held {
		unix.Close(fd)
	}
	d.held = d.held[:0]
	var limit syscall.Rlimit
	// Go sets one less than the ceiling.
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) == nil && limit.Cur+1 < limit.Max {
		limit.Cur = limit.Max - 1
		_ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit) // the room that was made may do
	}
}
