package sim

import (
	"container/heap"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"time"
)

// maxEvents ends a run that spins instead of letting time pass.
const maxEvents = 3_000_000

// engine is the virtual time of a run, its only source of chance, and its timeline.
// Events run in the order of their times, and then of their making.
type engine struct {
	rng    *rand.Rand
	now    time.Duration
	queue  eventQueue
	events uint64
	// unlimited lifts maxEvents.
	unlimited bool
	trace     io.Writer
	paths     Paths
}

// violation is a broken promise. It ends the run by a panic.
type violation string

func (v violation) Error() string { return string(v) }

// catch returns the violation or the panic that ends run, if any.
func (e *engine) catch(run func()) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case violation:
			err = fmt.Errorf("at %s: %w", e.now, r)
		default:
			err = fmt.Errorf("at %s: panic: %v\n%s", e.now, r, debug.Stack())
		}
	}()
	run()
	return nil
}

func (e *engine) fail(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	e.logf("VIOLATION: %s", text)
	panic(violation(text))
}

func (e *engine) logf(format string, args ...any) {
	if e.trace != nil {
		fmt.Fprintf(e.trace, "%10.4f  %s\n", e.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

func (e *engine) chance(percent int) bool { return e.rng.IntN(100) < percent }

func (e *engine) upTo(d time.Duration) time.Duration {
	return time.Duration(e.rng.Int64N(int64(d) + 1))
}

// brief is how long a quick thing takes: mostly well under a millisecond.
func (e *engine) brief() time.Duration {
	if e.chance(5) {
		return e.upTo(5 * time.Millisecond)
	}
	return 50*time.Microsecond + e.upTo(500*time.Microsecond)
}

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

func (e *engine) after(d time.Duration, run func()) {
	e.events++
	heap.Push(&e.queue, &event{at: e.now + max(d, 0), order: e.events, run: run})
}

func (e *engine) runFor(d time.Duration) {
	end := e.now + d
	for len(e.queue) > 0 && e.queue[0].at <= end {
		next := heap.Pop(&e.queue).(*event)
		e.now = next.at
		next.run()
		if e.events > maxEvents && !e.unlimited {
			e.fail("%d events and no end: something spins", e.events)
		}
	}
	e.now = end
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
