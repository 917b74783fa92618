package hostnet

import (
	"context"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/sys/clock"
)

const (
	// pollEvery bounds how late a lost carrier is seen, since the kernel may delay its
	// own notification by a second. With minOutage and standbyLead, a lack is reported
	// within half a second.
	pollEvery = 100 * time.Millisecond
	// pollClosely replaces pollEvery while a change has been seen but does not count yet.
	pollClosely = 25 * time.Millisecond
)

// Needs says what each process asks of the network.
type Needs map[apptree.Name]Need

// Lack says what the host lacks for a process, if that runs here and if it does
// not. The two differ only for a moment after a change.
type Lack struct{ Running, Standby string }

// Lacks holds the processes whose need is not met.
type Lacks map[apptree.Name]Lack

// Given returns the lack that applies to each process, given which of them run here.
func (l Lacks) Given(runs func(apptree.Name) bool) map[apptree.Name]string {
	reasons := map[apptree.Name]string{}
	for name, lack := range l {
		reason := lack.Standby
		if runs(name) {
			reason = lack.Running
		}
		if reason != "" {
			reasons[name] = reason
		}
	}
	return reasons
}

// NeedsOf returns those of the processes that may run on the host.
func NeedsOf(def *apptree.Definition, host apptree.HostName) Needs {
	needs := Needs{}
	for name, p := range def.Processes {
		if need := (Need{p.Address, p.Interface}); need != (Need{}) && slices.Contains(p.Hosts, host) {
			needs[name] = need
		}
	}
	return needs
}

// Watcher keeps reporting what the host lacks. While there are no needs, it has no
// socket and never wakes.
type Watcher struct {
	log   *zap.Logger
	asked chan Needs
	found chan Lacks
}

// NewWatcher returns one that does nothing until Run.
func NewWatcher(log *zap.Logger) *Watcher {
	return &Watcher{log: log, asked: make(chan Needs, 1), found: make(chan Lacks, 1)}
}

// Follow replaces the needs. It never waits, and is for one goroutine.
func (w *Watcher) Follow(needs Needs) { replace(w.asked, needs) }

// Lacks delivers the whole answer after each Follow, and whenever it changes. While
// the network cannot be read, the last answer stays in force.
func (w *Watcher) Lacks() <-chan Lacks { return w.found }

// replace puts a value in a channel with room for one, of which it is the only writer.
func replace[T any](c chan T, value T) {
	select {
	case <-c:
	default:
	}
	c <- value
}

// Run watches until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	var t tracker
	defer t.close()
	var reported Lacks
	var poll <-chan time.Time
	failing := false
	for {
		select {
		case <-ctx.Done():
			return
		case t.needs = <-w.asked:
			t.view, reported = nil, nil
		case <-t.changed():
			t.view = nil
		case <-poll:
		}
		err := t.update()
		if err != nil && !failing {
			w.log.Warn("a lost interface or carrier goes unnoticed until the network can be read again", zap.Error(err))
		}
		failing = err != nil
		if lacks := t.lacks(); reported == nil || !maps.Equal(lacks, reported) {
			reported = lacks
			replace(w.found, lacks)
		}
		poll = t.nextPoll()
	}
}

// tracker is the state of a Watcher's Run: the latest view, and the debouncers of each need.
type tracker struct {
	needs  Needs
	kernel *Kernel
	// view is nil when it must be read anew, and seen holds its answers.
	view       *View
	seen       map[Need]string
	debouncers map[Need]*debouncers
}

func (t *tracker) close() {
	if t.kernel != nil {
		t.kernel.Close()
	}
	*t = tracker{}
}

func (t *tracker) changed() <-chan struct{} {
	if t.kernel == nil {
		return nil
	}
	return t.kernel.Changed()
}

// update feeds the debouncers a fresh observation. If it fails, they stay as they are.
func (t *tracker) update() error {
	if len(t.needs) == 0 {
		t.close()
		return nil
	}
	if t.view == nil || t.kernel.outdated(t.view) {
		if err := t.look(); err != nil {
			return err
		}
	}
	now := clock.Now()
	for need, lack := range t.seen {
		if v := t.debouncers[need]; v != nil {
			v.running.see(now, lack)
			v.standby.see(now, lack)
		} else {
			t.debouncers[need] = newDebouncers(now, lack)
		}
	}
	return nil
}

func (t *tracker) look() (err error) {
	if t.kernel == nil {
		if t.kernel, err = Open(); err != nil {
			return err
		}
		t.debouncers = map[Need]*debouncers{}
	}
	if t.view, err = t.kernel.Look(); err != nil {
		return err
	}
	t.seen = map[Need]string{}
	for _, need := range t.needs {
		if _, known := t.seen[need]; !known {
			t.seen[need] = t.view.Lack(need)
		}
	}
	maps.DeleteFunc(t.debouncers, func(need Need, _ *debouncers) bool {
		_, needed := t.seen[need]
		return !needed
	})
	return nil
}

func (t *tracker) lacks() Lacks {
	lacks := Lacks{}
	for name, need := range t.needs {
		if v := t.debouncers[need]; v != nil && (v.running.lack != "" || v.standby.lack != "") {
			lacks[name] = Lack{Running: v.running.lack, Standby: v.standby.lack}
		}
	}
	return lacks
}

func (t *tracker) nextPoll() <-chan time.Time {
	if len(t.needs) == 0 {
		return nil
	}
	for _, v := range t.debouncers {
		if t.view != nil && (v.running.pending() || v.standby.pending()) {
			return time.After(pollClosely)
		}
	}
	return time.After(pollEvery)
}
