// Package sim is the second shell around Coppice's cores. It runs the
// production logic of deciders, monitors, guards, links, leases and planner on
// a virtual clock, network, disk and process table, throws faults at them, and
// checks the promises at every step. A seed decides everything, so a run can be
// replayed exactly.
package sim

import (
	"container/heap"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"coppice/apptree"
	"coppice/internal/core/link"
)

// maxEvents ends a run that spins instead of letting time pass.
const maxEvents = 3_000_000

type world struct {
	rng    *rand.Rand
	now    time.Duration
	queue  eventQueue
	events uint64
	trace  io.Writer
	paths  Paths

	plan plan
	def  *apptree.Definition
	// drafts holds the plan behind each edited file.
	drafts   map[string]*plan
	machines []*machine
	byName   map[apptree.HostName]*machine
	net      network
	oracle   oracle
	// stormy says that faults are still being thrown.
	stormy   bool
	ambushes [moments]int
	lastBoot link.Boot
	lastPID  int
	commands int
	meter    meter
}

// violation is a broken promise. It ends the run by a panic.
type violation string

func (v violation) Error() string { return string(v) }

// runSeed simulates one seed, and returns the rare paths that it reached and the
// first violation. With a trace it writes a timeline there.
func runSeed(seed uint64, trace io.Writer) (paths Paths, err error) {
	w := newWorld(seed, trace)
	return w.paths, w.guarded(func() {
		w.build(drawPlan(w.rng))
		w.storm()
		w.heal()
		w.expectCalm()
	})
}

func newWorld(seed uint64, trace io.Writer) *world {
	return &world{rng: rand.New(rand.NewPCG(seed, 0xC0991CE)), trace: trace, paths: Paths{}, drafts: map[string]*plan{}}
}

func (w *world) guarded(run func()) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case violation:
			err = fmt.Errorf("at %s: %w", w.now, r)
		default:
			err = fmt.Errorf("at %s: panic: %v\n%s", w.now, r, debug.Stack())
		}
	}()
	run()
	return nil
}

func (w *world) build(p plan) {
	def, err := apptree.Parse("simulated.toml", []byte(p.source()))
	if err != nil {
		w.fail("the drawn definition is refused: %v\n%s", err, p.source())
	}
	w.plan, w.def, w.byName = p, def, map[apptree.HostName]*machine{}
	w.logf("definition:\n%s", def.Source)
	w.net.init()
	w.oracle.init(w)
	for _, name := range p.machines() {
		m := newMachine(w, name)
		w.machines, w.byName[name] = append(w.machines, m), m
	}
	for _, m := range w.machines {
		w.after(w.upTo(p.bootSpread), m.powerOn)
	}
}

func (w *world) fail(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	w.logf("VIOLATION: %s", text)
	panic(violation(text))
}

func (w *world) logf(format string, args ...any) {
	if w.trace != nil {
		fmt.Fprintf(w.trace, "%10.4f  %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

func (w *world) lease() time.Duration { return w.plan.lease }

func (w *world) chance(percent int) bool { return w.rng.IntN(100) < percent }

func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.rng.Int64N(int64(d) + 1)) }

// brief is how long a quick thing takes: mostly well under a millisecond.
func (w *world) brief() time.Duration {
	if w.chance(5) {
		return w.upTo(5 * time.Millisecond)
	}
	return 50*time.Microsecond + w.upTo(500*time.Microsecond)
}

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

func (w *world) after(d time.Duration, run func()) {
	w.events++
	heap.Push(&w.queue, &event{at: w.now + max(d, 0), order: w.events, run: run})
}

func (w *world) runFor(d time.Duration) {
	end := w.now + d
	for len(w.queue) > 0 && w.queue[0].at <= end {
		e := heap.Pop(&w.queue).(*event)
		w.now = e.at
		e.run()
		if w.events > maxEvents && !w.plan.vast {
			w.fail("%d events and no end: something spins", w.events)
		}
	}
	w.now = end
}

type event struct {
	at    time.Duration
	order uint64
	run   func()
}

type eventQueue []*event

func (q eventQueue) Len() int      { return len(q) }
func (q eventQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *eventQueue) Push(e any)   { *q = append(*q, e.(*event)) }

func (q eventQueue) Less(i, j int) bool {
	return q[i].at < q[j].at || q[i].at == q[j].at && q[i].order < q[j].order
}

func (q *eventQueue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	(*q)[last], *q = nil, (*q)[:last]
	return e
}
