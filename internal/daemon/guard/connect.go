package guard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"

	"coppice/detector"
	"coppice/internal/sys/spawn"
	"coppice/internal/sys/statedir"
)

var errLeft = errors.New("exit status 0")

// session is a monitor's connection to one guard.
type session struct {
	receiver[reply]
	// peer is the guard's pid as the kernel tells it, which needs no greeting.
	peer     int
	greeting Greeting
	// version is the newest that both speak. If there is none, fault says so.
	version int
	fault   string
	// spawned says that this monitor started the guard, and foreign that another binary did.
	spawned, foreign bool
}

func (c *Client) connect(ctx context.Context) (s *session, err error) {
	s = &session{greeting: Greeting{Kept: sockets{}}}
	if s.conn, s.spawned, err = c.dial(ctx); err == nil {
		if err = c.shakeHands(s); err == nil {
			return s, nil
		}
		s.conn.Close()
		sockets(s.greeting.Kept).closeAll()
	}
	c.killIfHung(err, s.peer)
	return nil, err
}

func (c *Client) dial(ctx context.Context) (conn *net.UnixConn, spawned bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, 5*patience)
	defer cancel()
	var child *spawn.Child
	ended := make(chan error, 1)
	for pause := time.Millisecond; ; pause = min(pause+pause/8, 50*time.Millisecond) {
		conn, err = dialGuard(ctx, c.files)
		switch {
		case err == nil, errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
			return conn, child != nil, err
		case errors.Is(ctx.Err(), context.DeadlineExceeded):
			if child != nil {
				child.Kill()
			}
			return nil, false, fmt.Errorf("it does not listen on %s: %w", c.files.Socket(), os.ErrDeadlineExceeded)
		case ctx.Err() != nil:
			return nil, false, err
		}
		if _, held := statedir.Holder(c.files.Lock()); !held && child == nil {
			if child, err = c.startGuard(ctx); err != nil {
				return nil, false, err
			}
			go func() { ended <- child.Wait() }()
		}
		select {
		case how := <-ended:
			return nil, false, fmt.Errorf("it ended at once (%w); check the limits on threads and open files, and see the monitor's log", cmp.Or(how, errLeft))
		case <-time.After(pause):
		}
	}
}

func (c *Client) startGuard(ctx context.Context) (*spawn.Child, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	// This is the monitor's own binary, whatever has become of the file.
	return spawn.Program{
		Path: "/proc/self/exe", Args: []string{Argv0, string(c.files)}, Dir: "/", Files: []*os.File{2: os.Stderr}, Session: true,
	}.Start(ctx)
}

func (c *Client) shakeHands(s *session) error {
	var ours bool
	if s.peer, ours = peerOf(s.conn); !ours {
		return fmt.Errorf("%s is served by another user; remove it", c.files.Socket())
	}
	speaks, err := s.readGreeting()
	if err != nil {
		return err
	}
	if s.version = spoken.common(speaks); s.version == 0 {
		s.fault = mismatch(speaks, spoken)
	}
	s.foreign = !s.spawned && (s.version == 0 || runsAnotherBinary(s.greeting.PID))
	if err := send(s.conn, order{Version: s.version, Revive: c.revival, Goodbye: c.revival == nil}, nil); err != nil {
		return err
	}
	if _, _, err := s.await(); err != nil {
		return err
	}
	return s.conn.SetReadDeadline(time.Time{})
}

func (s *session) readGreeting() (versions, error) {
	for {
		switch answer, file, err := s.await(); {
		case err != nil:
			return versions{}, err
		case answer.GuardedJob != nil:
			s.greeting.Jobs = append(s.greeting.Jobs, *answer.GuardedJob)
		case answer.Kept != nil:
			sockets(s.greeting.Kept).put(*answer.Kept, file)
		case answer.Hello != nil:
			s.greeting.PID, s.greeting.Term = answer.Hello.PID, answer.Hello.Term
			return answer.Hello.Speaks, nil
		}
	}
}

// await reads one packet of the handshake.
func (s *session) await() (answer reply, file *os.File, err error) {
	for _, wait := range []time.Duration{patience, lastLook} {
		if err = s.conn.SetReadDeadline(time.Now().Add(wait)); err == nil {
			answer, file, err = s.next()
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	return answer, file, err
}

func runsAnotherBinary(pid int) bool {
	own, ownErr := os.Stat("/proc/self/exe")
	its, err := os.Stat(fmt.Sprintf("/proc/%d/exe", pid))
	return ownErr == nil && err == nil && !os.SameFile(own, its)
}

// killIfHung ends a guard that does not answer: the peer, or if there was no
// connection, the holder of the lock.
func (c *Client) killIfHung(cause error, peer int) {
	if !errors.Is(cause, os.ErrDeadlineExceeded) {
		return
	}
	suspect := func() int {
		if peer != 0 {
			return peer
		}
		pid, _ := statedir.Holder(c.files.Lock())
		return pid
	}
	pid := suspect()
	identity, err := detector.Identify(pid)
	if pid <= 1 || err != nil || suspect() != pid {
		return
	}
	if process, err := detector.Open(identity); err == nil {
		defer process.Close()
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if process.Signal(syscall.SIGKILL) == nil {
			_, _ = process.Wait(ctx) // the next attempt finds out whether it is gone
		}
	}
}
