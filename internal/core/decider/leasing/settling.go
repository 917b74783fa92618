package leasing

import (
	"time"

	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/writebatch"
)

// Settling follows a change of the deciders. The change is settled here once this
// decider has durably stopped granting leases to monitors that count the old set,
// and those leases have run out. The next change waits for a majority to say so,
// since majorities of sets that are two changes apart need not share a decider.
type Settling struct {
	clock   *steptime.Clock
	cluster *agreed.Cluster
	store   *store.Store
	grants  *Grants

	// settled and pending are the log indexes of changes. The pending one is
	// settled at settlesAt, if mark is durable by then.
	settled, pending uint64
	mark             writebatch.Mark
	settlesAt        time.Duration
	alarm            steptime.Alarm
}

// NewSettling counts only the founding as settled, so a restart waits anew.
func NewSettling(clock *steptime.Clock, cluster *agreed.Cluster, store *store.Store, grants *Grants) *Settling {
	return &Settling{clock: clock, cluster: cluster, store: store, grants: grants, alarm: steptime.NewAlarm(clock)}
}

// Update notices a new change, and settles one whose time has come.
func (s *Settling) Update() {
	s.alarm.Reset()
	changedAt := s.cluster.State().SeatedAt
	if changedAt != s.pending {
		s.pending, s.mark, s.settlesAt = changedAt, s.store.Sync(), s.clock.Now()+s.grants.Longest().Outlast()
	}
	if s.settled != changedAt && s.store.Durable(s.mark) && s.alarm.Passed(s.settlesAt) {
		s.settled = changedAt
	}
}

// Settled returns the log index of the last change that is settled here.
func (s *Settling) Settled() uint64 { return s.settled }

// Deadline returns when Update may settle a change.
func (s *Settling) Deadline() (time.Duration, bool) { return s.alarm.Deadline() }
