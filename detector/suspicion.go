package detector

import (
	"cmp"
	"container/heap"
	"maps"
	"slices"
	"time"

	"coppice/aggregate"
)

// Suspicion is an eventually perfect failure detector: it suspects a silent
// peer, and doubles that peer's timeout whenever the suspicion proves wrong.
// K names a peer. It does no I/O and reads no clock: now is the time on any
// clock that never goes back. It is not safe for concurrent use.
type Suspicion[K cmp.Ordered] struct {
	initial, limit time.Duration
	peers          map[K]*watched[K]
	trusted        byDeadline[K]
	changed        map[K]struct{}
}

type watched[K cmp.Ordered] struct {
	key      K
	state    aggregate.State
	heard    time.Duration
	deadline time.Duration
	mistakes int
	// timedOut says that the peer was up and is suspected only for its silence.
	// Hearing it again then proves the timeout too short.
	timedOut bool
	// index is the place in the heap, for a peer that is not suspected.
	index int
}

// NewSuspicion returns a detector whose timeouts grow from initial to limit.
func NewSuspicion[K cmp.Ordered](initial, limit time.Duration) *Suspicion[K] {
	s := &Suspicion[K]{peers: map[K]*watched[K]{}, changed: map[K]struct{}{}}
	s.SetTimeouts(initial, limit)
	return s
}

// SetTimeouts changes the bounds, for the silences under way too.
func (s *Suspicion[K]) SetTimeouts(initial, limit time.Duration) {
	s.initial, s.limit = initial, max(initial, limit)
	for _, p := range s.trusted {
		p.deadline = p.heard + s.timeout(p)
	}
	heap.Init(&s.trusted)
}

// Watch adds a peer, unless it is watched already. The peer is Unknown until
// it is heard, and Crashed if that takes as long as the limit.
func (s *Suspicion[K]) Watch(now time.Duration, peer K) {
	if s.peers[peer] != nil {
		return
	}
	p := &watched[K]{key: peer, state: aggregate.Unknown, heard: now, deadline: now + s.limit}
	s.peers[peer] = p
	heap.Push(&s.trusted, p)
}

// Forget removes a peer and all that was learnt about it.
func (s *Suspicion[K]) Forget(peer K) {
	if p := s.peers[peer]; p != nil && p.state != aggregate.Crashed {
		heap.Remove(&s.trusted, p.index)
	}
	delete(s.peers, peer)
	delete(s.changed, peer)
}

// Heard records a message from the peer. It does nothing for a peer that is not watched.
func (s *Suspicion[K]) Heard(now time.Duration, peer K) {
	p := s.peers[peer]
	if p == nil {
		return
	}
	if p.state == aggregate.Crashed {
		heap.Push(&s.trusted, p)
	}
	if p.timedOut {
		p.timedOut = false
		p.mistakes++
	}
	s.set(p, aggregate.Up)
	p.heard, p.deadline = now, now+s.timeout(p)
	heap.Fix(&s.trusted, p.index)
}

// Lost suspects at once a peer whose connection broke. That is no fault of the
// timeout, so hearing the peer again does not grow it.
func (s *Suspicion[K]) Lost(peer K) {
	if p := s.peers[peer]; p != nil {
		s.suspect(p)
		p.timedOut = false
	}
}

// Stalled says that the caller itself did not run for d, which then does not count
// as any peer's silence. Call it before any other method is given a time after the stall.
func (s *Suspicion[K]) Stalled(d time.Duration) {
	for _, p := range s.trusted {
		p.heard += max(d, 0)
		p.deadline += max(d, 0)
	}
}

// Tick suspects the peers whose time is up.
func (s *Suspicion[K]) Tick(now time.Duration) {
	for len(s.trusted) > 0 && s.trusted[0].deadline <= now {
		p := s.trusted[0]
		p.timedOut = p.state == aggregate.Up
		s.suspect(p)
	}
}

// State returns Unknown, Up or Crashed; Unknown for a peer that is not watched.
func (s *Suspicion[K]) State(peer K) aggregate.State {
	if p := s.peers[peer]; p != nil {
		return p.state
	}
	return aggregate.Unknown
}

// Changed returns, sorted, the peers whose state has changed since the last call.
func (s *Suspicion[K]) Changed() []K {
	if len(s.changed) == 0 {
		return nil
	}
	peers := slices.Sorted(maps.Keys(s.changed))
	clear(s.changed)
	return peers
}

// Deadline returns the time at which Tick next has work, if there is one.
func (s *Suspicion[K]) Deadline() (time.Duration, bool) {
	if len(s.trusted) == 0 {
		return 0, false
	}
	return s.trusted[0].deadline, true
}

func (s *Suspicion[K]) timeout(p *watched[K]) time.Duration {
	if p.state == aggregate.Unknown || s.initial > s.limit>>p.mistakes {
		return s.limit
	}
	return s.initial << p.mistakes
}

func (s *Suspicion[K]) suspect(p *watched[K]) {
	if p.state != aggregate.Crashed {
		heap.Remove(&s.trusted, p.index)
		s.set(p, aggregate.Crashed)
	}
}

func (s *Suspicion[K]) set(p *watched[K], state aggregate.State) {
	if p.state != state {
		p.state = state
		s.changed[p.key] = struct{}{}
	}
}

// byDeadline is a heap with the earliest deadline first.
type byDeadline[K cmp.Ordered] []*watched[K]

func (h byDeadline[K]) Len() int           { return len(h) }
func (h byDeadline[K]) Less(i, j int) bool { return h[i].deadline < h[j].deadline }

func (h byDeadline[K]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *byDeadline[K]) Push(x any) {
	p := x.(*watched[K])
	p.index = len(*h)
	*h = append(*h, p)
}

func (h *byDeadline[K]) Pop() any {
	last := len(*h) - 1
	p := (*h)[last]
	*h = slices.Delete(*h, last, last+1)
	return p
}
