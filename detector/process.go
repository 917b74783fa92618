package detector

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Process is an open handle (a pidfd) on one process, child or not. It never comes
// to mean another process, whatever happens to the pid. It is safe for concurrent
// use, and holds a descriptor until Close.
type Process struct {
	id    Identity
	pidfd *os.File
	conn  syscall.RawConn
}

// Open returns a handle on a process, which may be a zombie. It returns ErrGone if
// the pid is free, or now belongs to another process.
func Open(id Identity) (*Process, error) {
	boot, err := bootID()
	if id.PID > 0 && exhausted(err) {
		return nil, err
	}
	if id.PID <= 0 || id.Boot != boot {
		return nil, ErrGone
	}
	fd, err := unix.PidfdOpen(id.PID, 0)
	switch {
	case errors.Is(err, unix.ESRCH), errors.Is(err, unix.ENOENT), errors.Is(err, unix.EINVAL):
		return nil, ErrGone // the last two mean that a thread has the pid now
	case errors.Is(err, unix.ENOSYS):
		return nil, errors.New("this kernel has no pidfds; use Linux 5.4 or newer")
	case err != nil:
		return nil, fmt.Errorf("open process %d: %w", id.PID, err)
	}
	// Compare identities only after the open. Had the pid been reused before it, the
	// pidfd would be another process's, and this would show that.
	now, err := Identify(id.PID)
	if err == nil && now != id {
		err = ErrGone
	}
	if err == nil {
		err = unix.SetNonblock(fd, true)
	}
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	p := &Process{id: id, pidfd: os.NewFile(uintptr(fd), "pidfd")}
	p.conn, _ = p.pidfd.SyscallConn() // fails only for a nil file
	return p, nil
}

// Wait returns when the process has ended, or with the error of ctx. It waits in
// Go's poller, so it costs no thread, and it reaps nothing. Only one Wait may run at a time.
func (p *Process) Wait(ctx context.Context) (Exit, error) {
	if err := p.pidfd.SetReadDeadline(time.Time{}); err != nil {
		return Exit{}, err
	}
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = p.pidfd.SetReadDeadline(time.Unix(1, 0)) // if it is closed, the wait is over too
		close(interrupted)
	})
	var exit Exit
	err := p.conn.Read(func(fd uintptr) bool {
		if !readable(fd) {
			return false
		}
		exit = exitOf(int(fd), p.id)
		return true
	})
	if !stop() {
		<-interrupted // or its deadline could hit the next Wait
	}
	if err != nil && ctx.Err() != nil {
		err = ctx.Err()
	}
	return exit, err
}

// SyscallConn returns the pidfd, which becomes readable when the process ends.
func (p *Process) SyscallConn() (syscall.RawConn, error) { return p.conn, nil }

// Ended reports whether the process has ended already.
func (p *Process) Ended() (ended bool) {
	_ = p.conn.Control(func(fd uintptr) { ended = readable(fd) }) // if it is closed, that is unknown
	return ended
}

func readable(fd uintptr) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		if errors.Is(err, unix.EINVAL) {
			n, err = selectOne(fd)
		}
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}

// selectOne replaces poll(2), which fails while the limit on open files is zero.
func selectOne(fd uintptr) (int, error) {
	sets := make([]unix.FdSet, fd/unix.FD_SETSIZE+1) // the kernel reads them as one
	sets[fd/unix.FD_SETSIZE].Set(int(fd % unix.FD_SETSIZE))
	return unix.Select(int(fd)+1, &sets[0], nil, nil, &unix.Timeval{})
}

// Signal sends a signal to the process. It returns ErrGone once that is reaped.
func (p *Process) Signal(sig syscall.Signal) error { return p.signal(sig, 0) }

// reaping keeps Reap from freeing a pid while SignalGroup passes it to kill(2).
var reaping sync.RWMutex

// SignalGroup sends a signal to the process group that the process leads, so
// that no concurrent fork escapes it. It returns ErrGone if there is no such group.
// Before Linux 6.9 it fails unless the process is an unreaped child of the
// caller's, and nothing but Reap may collect that child meanwhile.
func (p *Process) SignalGroup(sig syscall.Signal) error {
	err := p.signal(sig, unix.PIDFD_SIGNAL_PROCESS_GROUP)
	if !errors.Is(err, unix.EINVAL) {
		return err
	}
	reaping.RLock()
	defer reaping.RUnlock()
	_ = p.conn.Control(func(fd uintptr) { // if it is closed, return the first error
		if _, isChild := childExit(int(fd), unix.WNOWAIT); isChild {
			err = p.explain(unix.Kill(-p.id.PID, sig))
		}
	})
	return err
}

func (p *Process) signal(sig syscall.Signal, flags int) error {
	var err error
	if closed := p.conn.Control(func(fd uintptr) { err = unix.PidfdSendSignal(int(fd), sig, nil, flags) }); closed != nil {
		return closed
	}
	return p.explain(err)
}

func (p *Process) explain(err error) error {
	if errors.Is(err, unix.ESRCH) {
		return ErrGone
	}
	if err != nil {
		return fmt.Errorf("signal process %d: %w", p.id.PID, err)
	}
	return nil
}

// Reap collects the process if it is an ended child of the caller's.
func (p *Process) Reap() {
	reaping.Lock()
	defer reaping.Unlock()
	_ = p.conn.Control(func(fd uintptr) { _, _ = childExit(int(fd), 0) }) // if it is closed, it can reap nothing
}

// Close releases the handle, and leaves the process running.
func (p *Process) Close() error { return p.pidfd.Close() }
