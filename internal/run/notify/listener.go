package notify

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync/atomic"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/environment"
	"coppice/internal/run/handoff"
	"coppice/internal/run/retry"
	"coppice/internal/run/unobserved"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/wait"
)

// Job is what this package needs of the job that it listens to.
type Job struct {
	ID job.ID
	// Spec is the definition at the start, and Latest returns the amended one.
	Spec    *apptree.Process
	Latest  func() *apptree.Process
	Adopted bool
	// Closing ends when the runner closes, and Stopping also when the job is to stop.
	Closing, Stopping context.Context
	// Member returns the job's living process with that pid, or zero.
	Member func(pid int) (detector.Identity, error)
	// SpeaksForMain reports whether a sender is the main process, or stands for it.
	SpeaksForMain func(pid int) bool
	// Tell passes an event to the job's goroutine, unless ctx ends first.
	Tell        func(context.Context, job.Event)
	Environment *environment.Job
	Handoff     *handoff.Record
	Unobserved  *unobserved.Causes
}

// Listener reads one job's socket.
type Listener struct {
	job    Job
	socket *Socket
	// named holds the member that MAINPID has last named, and naming lasts until Followed.
	named  chan detector.Identity
	naming atomic.Bool
	// vetting says that a notice waits until a shortage lets its sender be checked.
	vetting atomic.Bool
	reloads reloads

	// These belong to the goroutine that reads.
	senders senders
	mainPID int
}

// NewListener takes the socket over.
func NewListener(of Job, socket *Socket) *Listener {
	return &Listener{
		job: of, socket: socket, named: make(chan detector.Identity, 1),
		senders: senders{member: of.Member, environment: of.Environment},
	}
}

// Close closes the socket, which ends Listen.
func (l *Listener) Close() { l.socket.Close() }

// Named returns the channel that holds the member which MAINPID has last named.
func (l *Listener) Named() <-chan detector.Identity { return l.named }

// Naming reports whether MAINPID has named a member since the last Followed.
func (l *Listener) Naming() bool { return l.naming.Load() }

// Followed says that the job has acted on what was named.
func (l *Listener) Followed() { l.naming.Store(false) }

// Listen turns notices into events, which it tells until ctx ends. It reads on
// until Close, so that no sender is left blocked after the main process has ended.
func (l *Listener) Listen(ctx context.Context) {
	events := newTranslator(&l.job)
	for failing := false; ; {
		err := l.take(ctx, func(notice detector.Notice, named detector.Identity) {
			if named.PID != 0 {
				l.mainPID = named.PID
				l.naming.Store(true)
				replace(l.named, named)
			}
			events.translate(ctx, l.reloads.hear(ctx, &l.job, notice))
		})
		switch {
		case errors.Is(err, os.ErrClosed):
			return
		case err != nil:
			failing = true
			if l.job.Unobserved.Set(ctx, hearing, err.Error()); !wait.Sleep(ctx, 10*time.Millisecond) {
				return
			}
		case failing:
			failing = false
			l.job.Unobserved.Set(ctx, hearing, "")
		}
	}
}

// CatchUp puts into the handoff record what the job has said while no monitor was
// running. It must come before Listen.
func (l *Listener) CatchUp() {
	for began := time.Now(); l.socket.Pending() && time.Since(began) < time.Second; {
		_ = l.take(l.job.Stopping, func(detector.Notice, detector.Identity) {}) // it is tried again
	}
}

// AwaitDrained returns once Listen has handled all that was sent so far. If a member
// keeps sending, it returns after a second.
func (l *Listener) AwaitDrained() {
	began := time.Now()
	retry.Poll(l.job.Closing, time.Millisecond, func() bool {
		if l.vetting.Load() {
			began = time.Now()
		}
		return !l.socket.Pending() || time.Since(began) > time.Second
	})
}

// take handles one notice, and removes it from the socket only afterwards. handle
// also gets the member that it names, if that is a new one.
func (l *Listener) take(ctx context.Context, handle func(notice detector.Notice, named detector.Identity)) error {
	notice, from, err := l.socket.Peek()
	if err != nil {
		return err
	}
	if named, believed := l.vet(ctx, notice, from); believed {
		// A worker inherits the socket, and may say STOPPING=1 of itself alone.
		notice.Stopping = notice.Stopping && l.isFromMain(from, named)
		l.record(notice, named)
		handle(notice, named)
	}
	if l.job.Closing.Err() != nil {
		return os.ErrClosed // it may not have been vetted, so leave it for the next monitor
	}
	_, _, err = l.socket.Receive()
	return err
}

// isFromMain also knows of a MAINPID that the job has yet to follow.
func (l *Listener) isFromMain(from detector.Sender, named detector.Identity) bool {
	return from.PID != 0 && from.PID == cmp.Or(named.PID, l.mainPID) || l.job.SpeaksForMain(from.PID)
}

// vet reports whether a notice is to be believed, and whom its MAINPID names if that is new.
func (l *Listener) vet(ctx context.Context, notice detector.Notice, from detector.Sender) (named detector.Identity, believed bool) {
	if notice == (detector.Notice{}) {
		return named, false
	}
	check := func() (_ bool, err error) {
		if believed, err = l.senders.allowed(l.job.Closing, from); believed && notice.MainPID != 0 && notice.MainPID != l.mainPID {
			named, err = l.job.Member(notice.MainPID)
		}
		return believed, err
	}
	if _, err := check(); err == nil {
		return named, believed
	}
	if !notice.Ready && !notice.Stopping && !notice.Reloading && notice.MainPID == 0 && !notice.HasPeriod {
		// A shortage hides who sent this. Do not wait for that to pass, since a full socket
		// blocks the job. Believing a stranger's heartbeat can at worst put off a restart.
		return named, notice.Heartbeat && !notice.Hung || notice.Extend > 0 && !notice.Hung
	}
	l.vetting.Store(true)
	defer l.vetting.Store(false)
	believed, _ = unobserved.Outlast(ctx, l.job.Unobserved, hearing, check) // it fails only once the job has ended
	return named, believed
}

// record puts the lasting part of a notice into the handoff record.
func (l *Listener) record(notice detector.Notice, named detector.Identity) {
	l.job.Handoff.Update(func(s *handoff.State) {
		if notice.Ready && l.job.Spec.Ready.Kind == apptree.ReadyNotify && !s.Ready {
			s.Ready, s.ExtendedTo = true, 0
		}
		if quitting := quittingAfter(notice, s.Quitting); quitting != s.Quitting {
			s.Quitting, s.ExtendedTo = quitting, 0
		}
		if named.PID != 0 {
			s.Named = named
		}
		if notice.HasPeriod && (s.Period == nil || *s.Period != notice.Period) {
			s.Period = &notice.Period
		}
		if until := clock.Now() + notice.Extend; notice.Extend > 0 && until-s.ExtendedTo > notice.Extend/100 {
			s.ExtendedTo = until
		}
	})
}

// replace puts a value into c, in place of any that its only sender has left there.
func replace[T any](c chan T, value T) {
	select {
	case <-c:
	default:
	}
	c <- value
}
