package notify

import (
	"context"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/sys/wait"
)

// translator turns notices into events. It drops repetitions, so that a job which
// sends notices in a tight loop cannot flood the monitor.
type translator struct {
	job *Job
	// period is the heartbeat's, as far as this monitor has heard.
	period                time.Duration
	beat, pace, extension repetition
	quitting              bool
	statuses              chan string
}

func newTranslator(of *Job) *translator {
	return &translator{job: of, period: of.Spec.Heartbeat, quitting: of.Handoff.State().Quitting}
}

// quittingAfter lets READY=1 take a STOPPING=1 back: a start script may run a server
// for a while, to set it up, before it runs the real one.
func quittingAfter(notice detector.Notice, before bool) bool {
	return notice.Stopping || before && !notice.Ready
}

// repetition is the last notice of one kind that was passed on.
type repetition struct {
	at     time.Time
	period time.Duration
}

// isNew is false for the same period again, within a hundredth of it.
func (r *repetition) isNew(period time.Duration) bool {
	if period == r.period && time.Since(r.at) < period/100 {
		return false
	}
	r.at, r.period = time.Now(), period
	return true
}

func (t *translator) translate(ctx context.Context, notice detector.Notice) {
	tell := t.job.Tell
	if notice.HasPeriod && t.pace.isNew(notice.Period) {
		t.period = notice.Period
		tell(ctx, job.Event{What: job.Repaced, Period: notice.Period})
	}
	if notice.Ready && t.job.Spec.Ready.Kind == apptree.ReadyNotify {
		tell(ctx, job.Event{What: job.Ready})
	}
	if quitting := quittingAfter(notice, t.quitting); quitting != t.quitting {
		t.quitting, t.extension = quitting, repetition{}
		if quitting {
			tell(ctx, job.Event{What: job.Quitting})
		} else {
			tell(ctx, job.Event{What: job.Staying})
		}
	}
	period := t.period
	if t.job.Adopted && t.pace.at.IsZero() {
		// An earlier monitor may have been told of another period.
		period = 100 * time.Millisecond
	}
	if notice.Heartbeat && period > 0 && t.beat.isNew(period) {
		tell(ctx, job.Event{What: job.Heartbeat})
	}
	if notice.Extend > 0 && t.extension.isNew(notice.Extend) {
		tell(ctx, job.Event{What: job.Extended, Period: notice.Extend})
	}
	if notice.Hung {
		tell(ctx, job.Event{What: job.Hung, Detail: "reported itself hung with WATCHDOG=trigger"})
	}
	if notice.HasStatus && t.job.Environment.KnowsSecrets() {
		if t.statuses == nil {
			t.statuses = make(chan string, 1)
			go t.relayStatuses(ctx)
		}
		replace(t.statuses, notice.Status)
	}
}

// relayStatuses passes on the newest STATUS, at most once a second.
func (t *translator) relayStatuses(ctx context.Context) {
	for said := ""; ; {
		select {
		case status := <-t.statuses:
			if status = detail.Sentence(detail.HideSecrets(status, t.job.Environment.Secrets())); status != said {
				said = status
				t.job.Tell(ctx, job.Event{What: job.Said, Detail: status})
				wait.Sleep(ctx, time.Second)
			}
		case <-ctx.Done():
			return
		}
	}
}
