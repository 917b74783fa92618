package alert

import (
	"fmt"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
)

// startGrace lets the hosts of a cluster boot one after the other.
const startGrace = 30 * time.Second

// QuorumSample is one look at the quorum.
type QuorumSample struct {
	// Now is on the monotonic clock, and Wall in Unix nanoseconds.
	Now    time.Duration
	Wall   int64
	Quorum bool
	// Why explains that there is none.
	Why string
	// Last says that the decider is forced to shut down, and cannot wait any longer.
	Last bool
}

type quorumWatch struct {
	// lost is what operators were last told; had says that this run has had a quorum.
	lost, had bool
	// change is the first of the sightings in a row that say otherwise.
	change *QuorumSample
}

// WatchesQuorum reports whether Quorum is worth calling.
func (s *Sender) WatchesQuorum() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.lanes {
		if slices.Contains(l.to.On, apptree.AlertQuorum) {
			return slices.Contains(s.members, s.cfg.Self)
		}
	}
	return false
}

// Quorum tells of the loss or return of the quorum once it has lasted a lease.
// No log can agree on that, so each decider speaks for itself. Call Follow first.
func (s *Sender) Quorum(look QuorumSample) {
	s.mu.Lock()
	defer s.mu.Unlock()
	q := &s.quorum
	q.had = q.had || look.Quorum
	if look.Quorum != q.lost {
		q.change = nil
		return
	}
	if q.change == nil {
		q.change = &look
	}
	wait := s.def.Cluster.Lease
	if !q.had {
		wait = max(wait, startGrace)
	}
	if look.Now-q.change.Now < wait && !look.Last {
		return
	}
	self := s.cfg.Self
	a := Alert{
		Kind: apptree.AlertQuorum, State: Lost, Name: string(self), Host: self, Reason: look.Why, Time: api.WallTime(q.change.Wall),
		Text: fmt.Sprintf("decider %s has lost the quorum", self),
	}
	if look.Quorum {
		a.State, a.Text = Restored, fmt.Sprintf("decider %s has a quorum again", self)
	}
	q.lost, q.change = !look.Quorum, nil
	s.raise(a)
	s.save()
}
