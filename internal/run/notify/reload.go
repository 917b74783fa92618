package notify

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/handoff"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/wait"
)

// Reload is what a job says of one reload that it is asked for.
type Reload struct {
	// Begun is closed at RELOADING=1, and Done at the READY=1 that follows.
	Begun, Done chan struct{}
	// askedAt is on CLOCK_MONOTONIC.
	askedAt time.Duration
}

// ExpectReload must come before the job is asked to reload. Nothing that it has said
// until now counts, nor does a RELOADING=1 whose MONOTONIC_USEC is earlier.
func (l *Listener) ExpectReload() *Reload {
	l.AwaitDrained()
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // at worst an earlier reload is taken for this one
	r := &Reload{Begun: make(chan struct{}), Done: make(chan struct{}), askedAt: time.Duration(now.Nano()).Truncate(time.Microsecond)}
	l.reloads.expected.Store(r)
	return r
}

func (r *Reload) hear(notice detector.Notice) {
	if notice.Reloading && (notice.SentAt == 0 || notice.SentAt >= r.askedAt) && !wait.IsClosed(r.Begun) {
		close(r.Begun)
	}
	if notice.Ready && wait.IsClosed(r.Begun) && !wait.IsClosed(r.Done) {
		close(r.Done)
	}
}

// reloads follows a job's reloads, whoever has asked for them. From RELOADING=1 to
// READY=1 the job need send no heartbeat, for at most its start_timeout.
type reloads struct {
	expected atomic.Pointer[Reload]
	// excusedUntil is zero unless the job is reloading. It belongs to the goroutine that reads.
	excusedUntil time.Duration
}

// hear returns the notice as it is to be translated.
func (r *reloads) hear(ctx context.Context, of *Job, notice detector.Notice) detector.Notice {
	if expected := r.expected.Load(); expected != nil {
		expected.hear(notice)
	}
	period := of.Spec.Heartbeat
	if said := of.Handoff.State().Period; said != nil {
		period = *said
	}
	switch {
	case notice.Ready && r.excusedUntil != 0:
		r.excuse(of, 0)
		of.Tell(ctx, job.Event{What: job.Heartbeat})
	case notice.Reloading && !notice.Ready && r.excusedUntil == 0 && period > 0 && of.Stopping.Err() == nil:
		limit := of.Latest().StartTimeout
		r.excuse(of, clock.Now()+limit)
		of.Tell(ctx, job.Event{What: job.Extended, Period: limit + period})
	}
	// A heartbeat would cut the excuse short.
	notice.Heartbeat = notice.Heartbeat && clock.Now() >= r.excusedUntil
	return notice
}

// excuse also tells the next monitor.
func (r *reloads) excuse(of *Job, until time.Duration) {
	r.excusedUntil = until
	of.Handoff.Update(func(s *handoff.State) { s.ExtendedTo = until })
}
