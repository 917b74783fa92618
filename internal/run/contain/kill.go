package contain

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"coppice/detector"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/wait"
)

// maxPause is the longest time between two searches of a set that is not empty.
const maxPause = time.Second

var searchPauses = backoff.Doubling{First: 500 * time.Microsecond, Max: maxPause}

// Terminate sends sig once to each member, and SIGCONT so that stopped ones see it.
func (s *Set) Terminate(sig syscall.Signal) error {
	s.thaw() // a monitor that died during Kill may have left the cgroup frozen
	members, err := s.Members()
	main := s.main()
	grouped := signalGroup(main, sig, syscall.SIGCONT)
	for _, member := range members {
		if !grouped || member.Group != main.PID {
			err = errors.Join(err, signal(member.Identity, sig, syscall.SIGCONT))
		}
	}
	return err
}

// SendKill sends SIGKILL to the cgroup, the main process and its process group.
// It does not search for other members, and verifies nothing.
func (s *Set) SendKill() {
	// Errors do not matter here: Kill finds whatever these miss.
	if s.group != "" {
		_ = s.group.Kill()
	}
	if main := s.main(); !signalGroup(main, syscall.SIGKILL) {
		_ = signal(main, syscall.SIGKILL)
	}
}

// Kill sends SIGKILL until the set is verified empty, or ctx ends. Even with an
// ended ctx it sends one round.
func (s *Set) Kill(ctx context.Context) error {
	s.halt()
	defer s.thaw()
	defer signalGroup(s.main(), syscall.SIGKILL) // what halt has stopped must die, even if no search finds it
	return s.await(ctx, func(members []detector.Entry) (err error) {
		s.SendKill()
		for _, member := range members {
			err = errors.Join(err, signal(member.Identity, syscall.SIGKILL))
		}
		return err
	})
}

// halt stops the members, or kills them if their cgroup cannot be frozen. Stopped
// processes cannot fork faster than they are killed, and unlike dead ones they
// still lead a search to their children.
func (s *Set) halt() {
	signalGroup(s.main(), syscall.SIGSTOP)
	if s.group != "" && s.group.Freeze() != nil {
		s.SendKill()
	}
}

func (s *Set) thaw() {
	if s.group != "" {
		_ = s.group.Thaw() // the cgroup may be gone
	}
}

// AwaitEmpty returns nil once the set is verified empty.
func (s *Set) AwaitEmpty(ctx context.Context) error {
	return s.await(ctx, func([]detector.Entry) error { return nil })
}

// await calls act with the members, again and again until there are none.
func (s *Set) await(ctx context.Context, act func([]detector.Entry) error) error {
	for pause := searchPauses.First; ; pause = searchPauses.Next(pause) {
		members, err := s.Members()
		if err == nil && len(members) == 0 && !s.populated() {
			return nil
		}
		err = errors.Join(err, act(members))
		if ctx.Err() != nil {
			return errors.Join(fmt.Errorf("not verified empty, %d processes seen: %w", len(members), ctx.Err()), err)
		}
		if awaitExits(ctx, members) {
			pause = 0 // start again from the shortest
			continue
		}
		wait.Sleep(ctx, pause)
	}
}

// awaitExits waits until all of members have ended, but not for long, because
// one may be stuck while others have forked. It returns false if it could not wait.
func awaitExits(ctx context.Context, members []detector.Entry) bool {
	ctx, cancel := context.WithTimeout(ctx, maxPause)
	defer cancel()
	for _, member := range members {
		p, err := detector.Open(member.Identity)
		if err == nil {
			_, err = p.Wait(ctx)
			p.Close()
		}
		if unlessGone(err) != nil {
			return ctx.Err() != nil
		}
	}
	return len(members) > 0
}

// Remove deletes the cgroup of an empty set.
func (s *Set) Remove() error {
	if s.group == "" {
		return nil
	}
	return s.group.Remove()
}

// signalGroup signals the group that a process leads, and reports whether it could.
func signalGroup(leader detector.Identity, signals ...syscall.Signal) bool {
	main, err := detector.Open(leader)
	if err != nil {
		return false
	}
	defer main.Close()
	for i, sig := range signals {
		if main.SignalGroup(sig) != nil {
			return i > 0
		}
	}
	return true
}

// signal sends the signals in order. A process that is gone is no error.
func signal(id detector.Identity, signals ...syscall.Signal) error {
	p, err := detector.Open(id)
	if err != nil {
		return unlessGone(err)
	}
	defer p.Close()
	for _, sig := range signals {
		if err := p.Signal(sig); err != nil {
			return unlessGone(err)
		}
	}
	return nil
}
