package statedir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// LockedError says that a lock is taken.
type LockedError struct {
	// PID is the holder's, in the holder's pid namespace; zero if it is not known.
	PID  int
	Path string
}

func (e *LockedError) Error() string {
	if e.PID == 0 {
		return e.Path + " is locked by another process"
	}
	return fmt.Sprintf("%s is locked by process %d", e.Path, e.PID)
}

// Held is a lock that this process holds, until Release or its own end. Programs
// that the process starts do not inherit it.
type Held struct {
	// fd is no os.File, whose finalizer would drop a lock that nobody refers to.
	fd   int
	path string

	mu       sync.Mutex
	released bool
}

// Lock takes the lock at path and writes our pid there, or fails at once with a
// *LockedError.
func Lock(path string) (*Held, error) {
	_ = MendFile(path, 0) // the open says what is still wrong
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	// The kernel reports no pid for this kind of lock, but it does report its range.
	// So make the range as long as our pid. Others then learn the holder from the
	// kernel, and never from the file's text, which may be an earlier holder's.
	pid := os.Getpid()
	err = unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Len: int64(pid)})
	if err != nil {
		defer unix.Close(fd)
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
			holder, _ := holderOf(fd)
			return nil, &LockedError{PID: holder, Path: path}
		}
		return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
	}
	// The text is for people and scripts: a full disk must not stop a daemon here.
	if unix.Ftruncate(fd, 0) == nil {
		_, _ = unix.Pwrite(fd, fmt.Appendf(nil, "%d\n", pid), 0)
	}
	return &Held{fd: fd, path: path}, nil
}

// Mend takes the lock anew if its file has been removed or replaced. It fails
// with a *LockedError if another process has taken the new one first.
func (h *Held) Mend() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.released {
		return nil
	}
	var held syscall.Stat_t
	if syscall.Fstat(h.fd, &held) == nil && stampOf(&held).SameFile(StampOf(h.path)) {
		return MendFile(h.path, 0)
	}
	fresh, err := Lock(h.path)
	if err == nil {
		h.fd, fresh.fd = fresh.fd, h.fd
		fresh.Release()
	}
	return err
}

// Release gives the lock up. The file stays, since others may have it open.
func (h *Held) Release() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.released {
		return
	}
	h.released = true
	_ = unix.Ftruncate(h.fd, 0)
	// Closing is not enough while a child between fork and exec shares the file.
	_ = unix.FcntlFlock(uintptr(h.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
	_ = unix.Close(h.fd)
}

// Holder tells who holds the lock at path, without taking it even for a moment.
func Holder(path string) (pid int, held bool) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return 0, false
	}
	defer unix.Close(fd)
	return holderOf(fd)
}

func holderOf(fd int) (pid int, held bool) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Len: 1}
	if unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock) != nil || lock.Type == unix.F_UNLCK {
		return 0, false
	}
	if lock.Pid > 0 { // a POSIX lock of some other program, which does have a pid
		return int(lock.Pid), true
	}
	return int(lock.Len), true
}
