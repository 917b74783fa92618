// Package poll makes waiting on descriptors cheap for a daemon that is mostly
// idle: a wait that holds no goroutine, and I/O that wakes no other thread.
package poll

import (
	"errors"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// lot is an epoll set and the goroutine that serves it. It lasts while anything is parked.
type lot struct {
	epoll   *os.File
	fd      int
	tickets int32
	parked  map[int32]*waiter
}

type waiter struct {
	conn syscall.RawConn
	wake func()
}

var (
	mu      sync.Mutex
	current *lot
)

// Park calls wake once, when conn can be read or has hung up; wake must not block.
// Until then the wait costs no goroutine, whose stack would be most of the memory
// of a quiet job. Closing conn wakes nothing, so call cancel first; after that
// only a wake that is already under way can come.
func Park(conn syscall.RawConn, wake func()) (cancel func(), err error) {
	mu.Lock()
	defer mu.Unlock()
	if current == nil {
		if current, err = openLot(); err != nil {
			return nil, err
		}
	}
	l := current
	ticket := l.nextTicket()
	if err := l.control(conn, unix.EPOLL_CTL_ADD, ticket); err != nil {
		l.closeIfEmpty()
		return nil, err
	}
	w := &waiter{conn, wake}
	l.parked[ticket] = w
	return func() {
		mu.Lock()
		defer mu.Unlock()
		if l.parked[ticket] == w {
			l.remove(ticket)
		}
	}, nil
}

func (l *lot) remove(ticket int32) {
	_ = l.control(l.parked[ticket].conn, unix.EPOLL_CTL_DEL, ticket) // a closed one has left, or fires once to no effect
	delete(l.parked, ticket)
	l.closeIfEmpty()
}

func openLot() (*lot, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	_ = unix.SetNonblock(fd, true) // if it fails, so does the next check
	l := &lot{epoll: os.NewFile(uintptr(fd), "epoll"), fd: fd, parked: map[int32]*waiter{}}
	// Only a file that Go's poller has taken accepts a deadline.
	if err := l.epoll.SetReadDeadline(time.Time{}); err != nil {
		return nil, errors.Join(err, l.epoll.Close())
	}
	go l.serve()
	return l, nil
}

func (l *lot) nextTicket() int32 {
	for l.tickets++; l.parked[l.tickets] != nil; {
		l.tickets++
	}
	return l.tickets
}

func (l *lot) control(conn syscall.RawConn, op int, ticket int32) (err error) {
	closed := conn.Control(func(fd uintptr) {
		err = unix.EpollCtl(l.fd, op, int(fd), &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: ticket})
	})
	return errors.Join(closed, os.NewSyscallError("epoll_ctl", err))
}

func (l *lot) closeIfEmpty() {
	if len(l.parked) == 0 {
		current = nil
		l.epoll.Close()
	}
}

func (l *lot) serve() {
	conn, _ := l.epoll.SyscallConn() // fails only for a nil file
	var events [64]unix.EpollEvent
	n := 0
	collect := func(fd uintptr) bool {
		var err error
		n, err = unix.EpollWait(int(fd), events[:], 0)
		return n > 0 || errors.Is(err, unix.EINTR)
	}
	for conn.Read(collect) == nil {
		for _, event := range events[:max(n, 0)] {
			mu.Lock()
			w := l.parked[event.Fd]
			if w != nil {
				l.remove(event.Fd)
			}
			mu.Unlock()
			if w != nil {
				w.wake()
			}
		}
	}
}
