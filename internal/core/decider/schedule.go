package decider

import (
	"time"

	"coppice/internal/core/lease"
)

// schedule knows when the next Step has work, which is at the next heartbeat at the latest.
type schedule struct {
	// timing is what the heartbeats and all timeouts are set for.
	timing   lease.Timing
	nextBeat time.Duration
	due      time.Duration
	// again says that this Step has left work for the next.
	again bool
}

// retime takes a new timing, and returns the one before.
func (s *schedule) retime(now time.Duration, timing lease.Timing) (old lease.Timing) {
	old, s.timing, s.nextBeat = s.timing, timing, min(s.nextBeat, now+timing.Beat())
	return old
}

// beat reports whether heartbeats are due, and if so, counts them as sent.
func (s *schedule) beat(now time.Duration) bool {
	if now < s.nextBeat {
		return false
	}
	s.nextBeat = now + s.timing.Beat()
	return true
}

// restUntilBeat begins the search for the next deadline, which dueBy then narrows.
func (s *schedule) restUntilBeat() { s.due = s.nextBeat }

// dueBy takes the result of a part's Deadline.
func (s *schedule) dueBy(at time.Duration, ok bool) {
	if ok {
		s.due = min(s.due, at)
	}
}
