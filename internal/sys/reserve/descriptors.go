package reserve

import (
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// Descriptors are spare descriptors, kept open only to be closed when the process has
// run out and must open something. The zero value has none. It is safe for concurrent use.
type Descriptors struct {
	mu    sync.Mutex
	spare []int
}

// Fill opens descriptors until there are count of them, or the kernel refuses.
func (d *Descriptors) Fill(count int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(d.spare) < count {
		// Unlike a dup, it also keeps a place in the host's table of open files.
		fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
		if err != nil {
			return os.NewSyscallError("eventfd", err)
		}
		d.spare = append(d.spare, fd)
	}
	return nil
}

// Release closes the descriptors. It also raises the soft limit on open files to the
// hard one: if somebody has lowered it below their numbers, closing them frees nothing.
func (d *Descriptors) Release() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, fd := range d.spare {
		unix.Close(fd)
	}
	d.spare = d.spare[:0]
	var limit syscall.Rlimit
	// Go itself sets the soft limit to one less than the hard one.
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) == nil && limit.Cur+1 < limit.Max {
		limit.Cur = limit.Max - 1
		_ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit) // closing the descriptors may be enough
	}
}
