// Package poll makes waiting on descriptors cheap for a daemon that is mostly idle.
//
// Neither of its two functions changes what the caller sees, only what it costs.
// [Park] waits without a goroutine; the drivers use it for each job's exit and
// output. [Quiet] reads and writes without waking another thread; the connections
// that carry heartbeats use it.
package poll

import (
	"errors"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// epollSet is an epoll set and the goroutine that serves it. It lasts while anything is parked.
type epollSet struct {
	epoll  *os.File
	fd     int
	lastID int32
	// parked is keyed by an id, not by descriptor, because a descriptor's number may
	// be reused while an event for it is still under way.
	parked map[int32]*waiter
}

type waiter struct {
	conn syscall.RawConn
	wake func()
}

var (
	mu      sync.Mutex
	current *epollSet
)

// Park calls wake once, when conn can be read or has hung up; wake must not block.
// Until then the wait costs no goroutine, whose stack would be most of the memory
// that a quiet job takes. Closing conn does not call wake, so call cancel first.
// After cancel, wake is called only if that call was already under way.
func Park(conn syscall.RawConn, wake func()) (cancel func(), err error) {
	mu.Lock()
	defer mu.Unlock()
	if current == nil {
		if current, err = openEpollSet(); err != nil {
			return nil, err
		}
	}
	s := current
	id := s.nextID()
	if err := s.control(conn, unix.EPOLL_CTL_ADD, id); err != nil {
		s.closeIfEmpty()
		return nil, err
	}
	w := &waiter{conn, wake}
	s.parked[id] = w
	return func() {
		mu.Lock()
		defer mu.Unlock()
		if s.parked[id] == w {
			s.remove(id)
		}
	}, nil
}

func (s *epollSet) remove(id int32) {
	_ = s.control(s.parked[id].conn, unix.EPOLL_CTL_DEL, id) // a closed descriptor has left the set, or fires once to no effect
	delete(s.parked, id)
	s.closeIfEmpty()
}

func openEpollSet() (*epollSet, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	_ = unix.SetNonblock(fd, true) // if it fails, so does the next check
	s := &epollSet{epoll: os.NewFile(uintptr(fd), "epoll"), fd: fd, parked: map[int32]*waiter{}}
	// Only a file that Go's poller has taken accepts a deadline.
	if err := s.epoll.SetReadDeadline(time.Time{}); err != nil {
		return nil, errors.Join(err, s.epoll.Close())
	}
	go s.serve()
	return s, nil
}

func (s *epollSet) nextID() int32 {
	for s.lastID++; s.parked[s.lastID] != nil; {
		s.lastID++
	}
	return s.lastID
}

func (s *epollSet) control(conn syscall.RawConn, op int, id int32) (err error) {
	closed := conn.Control(func(fd uintptr) {
		err = unix.EpollCtl(s.fd, op, int(fd), &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: id})
	})
	return errors.Join(closed, os.NewSyscallError("epoll_ctl", err))
}

func (s *epollSet) closeIfEmpty() {
	if len(s.parked) == 0 {
		current = nil
		s.epoll.Close()
	}
}

func (s *epollSet) serve() {
	conn, _ := s.epoll.SyscallConn() // fails only for a nil file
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
			w := s.parked[event.Fd]
			if w != nil {
				s.remove(event.Fd)
			}
			mu.Unlock()
			if w != nil {
				w.wake()
			}
		}
	}
}
