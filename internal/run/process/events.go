package process

import (
	"context"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/handoff"
	"coppice/internal/sys/shortage"
)

// Events sends one job's events to the monitor. It sends Ready at most once, never for
// a oneshot, and not while it is unsettled which process is the main one.
//
// Tell is for any goroutine. The rest is for the job's own.
type Events struct {
	closing context.Context
	id      job.ID
	spec    *apptree.Process
	handoff *handoff.Record
	emit    func(context.Context, job.Event)
	news    chan job.Event

	// mainUnsettled may be nil.
	mainUnsettled       func() bool
	ready, readyDelayed bool
	// lack is what the start has last been said to lack.
	lack shortage.Lack
}

func newEvents(closing context.Context, id job.ID, spec *apptree.Process, record *handoff.Record, emit func(context.Context, job.Event)) *Events {
	return &Events{closing: closing, id: id, spec: spec, handoff: record, emit: emit, news: make(chan job.Event)}
}

// DelayReadyWhile has a Ready dropped while mainUnsettled is true, so that the monitor
// hears of a new main process first. The caller then emits it again; see ReadyDelayed.
func (e *Events) DelayReadyWhile(mainUnsettled func() bool) { e.mainUnsettled = mainUnsettled }

// ReadyDelayed reports whether the last Ready was dropped for DelayReadyWhile.
func (e *Events) ReadyDelayed() bool { return e.readyDelayed }

// Ready reports whether Ready has been sent.
func (e *Events) Ready() bool { return e.ready }

// Emit sends an event, unless the runner closes.
func (e *Events) Emit(event job.Event) {
	event.ID = e.id
	if event.What == job.Ready {
		if e.readyDelayed = e.mainUnsettled != nil && e.mainUnsettled(); e.readyDelayed || e.ready || e.spec.Oneshot {
			return
		}
		if e.ready = true; e.spec.Ready.Kind == apptree.ReadyProbe || e.spec.Ready.Kind == apptree.ReadyFile {
			e.handoff.Update(func(s *handoff.State) { s.Ready = true }) // the next monitor may not see that sign again
		}
	}
	e.emit(e.closing, event)
}

// Tell passes an event to the job's goroutine, which emits it, unless ctx ends first.
func (e *Events) Tell(ctx context.Context, event job.Event) {
	select {
	case e.news <- event:
	case <-ctx.Done():
	}
}

func (e *Events) told() <-chan job.Event { return e.news }

// StartLacks says what the host lacks for the start, or with "" that the start has got
// through. Only a change is sent.
func (e *Events) StartLacks(lack shortage.Lack) {
	if lack != e.lack {
		e.lack = lack
		e.Emit(job.Event{What: job.StartBlocked, Detail: string(lack)})
	}
}
