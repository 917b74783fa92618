package runner

import (
	"cmp"
	"context"
	"errors"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/sys/poll"
	"coppice/internal/sys/shortage"
)

// announce tells of a running job, and leaves its end to awaitEnd. awaitReady
// is nil for a job that is ready already, or never will be.
func (t *task) announce(awaitReady func(context.Context) bool) ending {
	ctx, cancel := context.WithCancel(t.r.ctx)
	t.launching = t.spec.Pidfile != "" && t.handle.Since == 0
	if awaitReady != nil || t.spec.Oneshot || t.launching {
		t.emit(job.Event{What: job.Started})
	}
	t.running, t.endRunning = ctx, cancel
	t.startGauge()
	if t.socket != nil {
		go t.listen(ctx, t.socket)
	}
	if t.launching {
		if end, found := t.awaitDaemon(); !found {
			cancel()
			return end
		}
		if t.launching = false; t.readyEarly {
			awaitReady = nil
		}
	}
	t.announceReady(ctx, awaitReady)
	return ending{pending: true}
}

// awaitEnd turns a pending ending into that of the main process.
func (t *task) awaitEnd(end ending) ending {
	if !end.pending {
		return end
	}
	defer t.endRunning()
	exit := t.followMain()
	detail := exit.String() + " after " + roughly(time.Since(t.began)) + t.adviceOnExit(exit) + t.evidence()
	return ending{ok: exit.OK(), crashed: !exit.OK(), detail: detail}
}

func (t *task) announceReady(ctx context.Context, awaitReady func(context.Context) bool) {
	if awaitReady == nil {
		t.emit(job.Event{What: job.Ready})
	} else if !t.spec.Oneshot {
		go func() {
			if awaitReady(ctx) {
				t.tell(ctx, job.Event{What: job.Ready})
			}
		}()
	}
}

// followMain returns when the main process has ended without a successor.
func (t *task) followMain() (exit detector.Exit) {
	for {
		var next detector.Identity
		var ended bool
		t.attend(func() {
			if exit, next, ended = t.awaitChange(); ended && t.r.ctx.Err() == nil {
				next = t.successor()
			}
		})
		if !t.follow(next) && ended {
			return exit
		}
		if t.naming.Store(false); t.readyEarly {
			t.emit(job.Event{What: job.Ready})
		}
	}
}

// doze is attend without a second goroutine, for the wait in which a job spends
// its life. It may return before the main process has ended.
func (t *task) doze() {
	ctx, wake := context.WithCancel(t.r.ctx)
	defer wake()
	pidfd, _ := t.main.SyscallConn() // it cannot fail
	if cancel, err := poll.Park(pidfd, wake); err == nil {
		defer cancel()
		t.attendUntil(ctx.Done())
	}
}

// awaitChange waits for the main process to end, or for MAINPID to name the next.
func (t *task) awaitChange() (exit detector.Exit, next detector.Identity, ended bool) {
	if t.socket == nil {
		return t.awaitExit(), next, true
	}
	ctx, cancel := context.WithCancel(t.r.ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer cancel()
		select {
		case next = <-t.named:
		case <-ctx.Done():
		}
	}()
	_, _ = t.main.Wait(ctx) // awaitExit asks again
	cancel()
	if <-done; next.PID != 0 {
		return exit, next, false
	}
	return t.awaitExit(), next, true
}

// successor returns whom a main process named just before it ended, if anyone.
func (t *task) successor() (next detector.Identity) {
	if t.socket == nil && t.spec.Pidfile == "" || t.members.Empty() {
		return next
	}
	if t.socket != nil {
		t.awaitHeard()
		select {
		case next = <-t.named:
			return next
		default:
		}
	}
	if t.spec.Pidfile != "" && t.stopping.Err() == nil {
		next = t.daemonNow()
	}
	return next
}

// follow makes a member the main process, and reports whether it could.
func (t *task) follow(id detector.Identity) bool {
	if id == t.handle.Main {
		return false
	}
	next := t.open(id)
	if next != nil {
		t.move(next, id)
	}
	return next != nil
}

// open returns nil only if the process is gone, or the runner closes.
func (t *task) open(id detector.Identity) (p *detector.Process) {
	t.persist("cannot watch the process", func() (err error) {
		if p, err = detector.Open(id); err == nil || errors.Is(err, detector.ErrGone) {
			t.unobserved(t.r.ctx, byProcessTable, "")
			return nil
		}
		t.unobserved(t.r.ctx, byProcessTable, cmp.Or(string(shortage.Behind(err)), err.Error()))
		return err
	})
	return p
}

// member returns the living member that has pid, or zero. It fails if that cannot be told.
func (t *task) member(pid int) (detector.Identity, error) {
	members, err := t.members.Members()
	for _, member := range members {
		if member.PID == pid {
			return member.Identity, nil
		}
	}
	if lack := shortage.Behind(err); lack != "" {
		return detector.Identity{}, lack
	}
	return detector.Identity{}, nil
}

// move replaces the main process; next is nil for none.
func (t *task) move(next *detector.Process, id detector.Identity) {
	if former := t.main; former != nil {
		go func() {
			defer former.Close()
			if _, err := former.Wait(t.r.ctx); err == nil {
				former.Reap()
			}
		}()
	}
	if t.handle.Since == 0 {
		t.handle.Since = t.handle.Main.StartTicks
	}
	t.handle.Main = id
	t.watchMain(next)
	t.members.Follow(id)
	t.emit(job.Event{What: job.Moved, Handle: t.handle})
}

// awaitExit returns early only when the runner closes.
func (t *task) awaitExit() detector.Exit {
	var exit detector.Exit
	t.persist("cannot wait for the process", func() (err error) {
		exit, err = t.main.Wait(t.r.ctx)
		return err
	})
	if spec := t.latest.Load(); !exit.Known && (spec.Oneshot || spec.Restart != apptree.RestartAlways) {
		// The status of another's child is read from /proc, and here it decides on a restart.
		_, _ = outlast(t.stopping, t, byProcessTable, func() (detector.Entry, error) { return detector.Inspect(t.handle.Main.PID) })
		exit, _ = t.main.Wait(t.r.ctx) // it has ended, or the runner closes
	}
	return exit
}
