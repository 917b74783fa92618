package proposal

import (
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/decider/steptime"
)

// Turn leaves proposing to the coordinator, so that proposals seldom compete.
// Another decider steps in when the coordinator cannot, or has not for too long.
type Turn struct {
	clock   *steptime.Clock
	cluster *agreed.Cluster
	log     *replica.Log
	voters  *quorum.Voters
	// waitingSince is since when this decider has had something to propose, or zero.
	waitingSince time.Duration
}

// NewTurn is not waiting.
func NewTurn(clock *steptime.Clock, cluster *agreed.Cluster, log *replica.Log, voters *quorum.Voters) *Turn {
	return &Turn{clock: clock, cluster: cluster, log: log, voters: voters}
}

// Wait notes that this decider has something to propose.
func (t *Turn) Wait() {
	if t.waitingSince == 0 {
		t.waitingSince = max(t.clock.Now(), 1)
	}
}

// StopWaiting notes that it has nothing, or that an entry was decided.
func (t *Turn) StopWaiting() { t.waitingSince = 0 }

// IsOurs reports whether this decider may propose. One in a minority always may,
// so that its rounds fail and it shuts itself down.
func (t *Turn) IsOurs() bool {
	if !t.voters.HearsMajority(t.voters.OwnView()) {
		return true
	}
	// Under DST2 everybody proposes its vector. To save rounds, the others do so
	// only when the coordinator's has not made theirs needless within a lease.
	patience := t.cluster.Timing().Lease()
	if t.cluster.Definition().Cluster.Strategy != apptree.DST2 {
		patience *= 4
	}
	coordinator, self := t.Coordinator(), t.cluster.Self()
	switch {
	case coordinator == "":
		return false
	case coordinator == self || t.waitingSince != 0 && t.clock.Now()-t.waitingSince >= patience:
		return true
	}
	return !t.voters.CanCoordinate(coordinator) && t.successor(coordinator) == self
}

// Coordinator returns the decider whose vector enters the history matrix, if any.
func (t *Turn) Coordinator() apptree.HostName {
	if t.cluster.Definition().Cluster.Strategy != apptree.DST1 {
		return t.log.Coordinator()
	}
	// DST1's second exchange: take the one that a majority names.
	for _, candidate := range t.cluster.Members() {
		if t.cluster.Majority(func(name apptree.HostName) bool {
			view := t.voters.ViewOf(name)
			return view != nil && view.Nominee == candidate
		}) {
			return candidate
		}
	}
	return ""
}

// successor is the next decider that can coordinate, in the order in which FS-Cons rotates.
func (t *Turn) successor(of apptree.HostName) apptree.HostName {
	members := t.cluster.Members()
	at := slices.Index(members, of)
	for i := 1; i < len(members); i++ {
		if name := members[(at+i)%len(members)]; t.voters.CanCoordinate(name) {
			return name
		}
	}
	return t.cluster.Self()
}
