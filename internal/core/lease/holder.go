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
	// Length is what it was granted for. That differs from the definition's lease
	// while a change of that takes effect.
	Length Timing
}

// Stop returns when the movable processes must begin to stop.
func (t Term) Stop() time.Duration { return t.End - t.Length.Grace() }

// Holder is a monitor's end of the lease.
type Holder struct {
	term Term
	// furthest holds each decider's grant that ends last, and lengths the length of its newest.
	furthest map[apptree.HostName]Term
	lengths  map[apptree.HostName]Timing
}

// Begin starts on an epoch. It has no end yet, unless the guard remembers one.
func (h *Holder) Begin(term Term) {
	*h = Holder{term: term, furthest: map[apptree.HostName]Term{}, lengths: map[apptree.HostName]Timing{}}
}

// Term returns the lease. Its epoch is zero before the first.
func (h *Holder) Term() Term { return h.term }

// Granted takes one decider's grant, and extends the lease to the latest end that a
// majority has granted. A grant counts from when its request was sent, since the
// decider cannot have begun to count earlier than that.
func (h *Holder) Granted(by apptree.HostName, deciders []apptree.HostName, epoch uint64, sentAt time.Duration, length Timing) {
	if epoch == 0 || epoch != h.term.Epoch || length <= 0 || !slices.Contains(deciders, by) {
		return
	}
	if end := sentAt + length.Lease(); end > h.furthest[by].End {
		h.furthest[by] = Term{Epoch: epoch, End: end, Length: length}
	}
	terms := make([]Term, len(deciders))
	for i, decider := range deciders {
		terms[i] = h.furthest[decider]
	}
	slices.SortStableFunc(terms, func(a, b Term) int { return cmp.Compare(b.End, a.End) })
	if term := terms[aggregate.Quorum(len(terms))-1]; term.End > h.term.End {
		h.term = term
	}
	// When the lease is shortened, take the shorter Grace as soon as a majority grants
	// the new length. With the old Grace, the processes would begin to stop before
	// the short grants reached past the end of the long one.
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
