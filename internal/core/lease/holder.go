package lease

import (
	"cmp"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// Term is a lease as its holder knows it, and tells its guard. Both read the same clock.
type Term struct {
	Epoch uint64
	End   time.Duration
	// Length is what it was granted for. While the definition's lease changes, the two differ.
	Length Timing
}

// Stop returns when the movable processes must begin to stop.
func (t Term) Stop() time.Duration { return t.End - t.Length.Grace() }

// Holder is a monitor's end of the lease.
type Holder struct {
	term Term
	// promised holds each decider's furthest grant, and lengths that of its newest.
	promised map[apptree.HostName]Term
	lengths  map[apptree.HostName]Timing
}

// Begin starts on an epoch. It has no end yet, unless the guard remembers one.
func (h *Holder) Begin(term Term) {
	*h = Holder{term: term, promised: map[apptree.HostName]Term{}, lengths: map[apptree.HostName]Timing{}}
}

// Term returns the lease. Its epoch is zero before the first.
func (h *Holder) Term() Term { return h.term }

// Granted counts a grant from when its request was sent, not from when it came.
func (h *Holder) Granted(by apptree.HostName, deciders []apptree.HostName, epoch uint64, sentAt time.Duration, length Timing) {
	if epoch == 0 || epoch != h.term.Epoch || length <= 0 || !slices.Contains(deciders, by) {
		return
	}
	if end := sentAt + length.Lease(); end > h.promised[by].End {
		h.promised[by] = Term{Epoch: epoch, End: end, Length: length}
	}
	terms := make([]Term, len(deciders))
	for i, decider := range deciders {
		terms[i] = h.promised[decider]
	}
	slices.SortStableFunc(terms, func(a, b Term) int { return cmp.Compare(b.End, a.End) })
	if term := terms[aggregate.Quorum(len(terms))-1]; term.End > h.term.End {
		h.term = term
	}
	// When the lease is shortened, the new grants must be able to overtake the old
	// one before its longer time for stopping begins.
	h.lengths[by] = length
	agreeing := 0
	for _, decider := range deciders {
		if h.lengths[decider] == length {
			agreeing++
		}
	}
	if agreeing >= aggregate.Quorum(len(deciders)) {
		h.term.Length = min(h.term.Length, length)
	}
}
