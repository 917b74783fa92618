package sim

import (
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// agreedLog is the log as it was first decided, and what it has said so far.
type agreedLog struct {
	// decided holds the entries after base.
	base    uint64
	decided []fscons.Value
	// planner replays them. It is nil until the cluster is founded.
	planner *recovery.Planner
	// switchedAt is the index from which the rules for sick hosts hold.
	switchedAt uint64
	leases     leaseHistory
	jobHistory
}

// jobHistory is what the log has said of each incarnation.
type jobHistory struct {
	ordered, stopOrdered, orderedUnderOldRules map[job.ID]bool
	// epochs holds the lease under which each was ordered.
	epochs map[job.ID]uint64
	// calledGone holds those that are gone for good, and cutOff those of them whose
	// host had its power cut on the log's order.
	calledGone, cutOff map[job.ID]bool
}

func newJobHistory() jobHistory {
	return jobHistory{
		ordered: map[job.ID]bool{}, stopOrdered: map[job.ID]bool{}, orderedUnderOldRules: map[job.ID]bool{},
		epochs: map[job.ID]uint64{}, calledGone: map[job.ID]bool{}, cutOff: map[job.ID]bool{},
	}
}

// beginAt goes on from a copy of a decider's state.
func (l *agreedLog) beginAt(from *recovery.State, now time.Duration) error {
	state, err := wire.Decode[recovery.State](wire.Encode(from))
	if err != nil {
		return err
	}
	if l.planner, err = recovery.Restore(&state); err != nil {
		return err
	}
	l.base, l.decided = state.Index, nil
	l.leases.note(&state, now)
	return nil
}

// proposer is that of the last entry.
func (l *agreedLog) proposer() apptree.HostName {
	return apptree.HostName(l.decided[len(l.decided)-1].Proposer)
}

func (l *agreedLog) followsNewRules() bool { return l.planner.Rules() >= recovery.SickHostRules }

// lostStore reports whether a machine's decider has another store than it joined with.
func (l *agreedLog) lostStore(m *machine) bool {
	if l.planner == nil {
		return false
	}
	record := l.planner.State().Deciders[m.name]
	return record != nil && string(record.Store) != m.deciderDisk.id
}

// mayLoseStore reports whether a majority would still have the stores that it joined with.
func (l *agreedLog) mayLoseStore(m *machine, machines map[apptree.HostName]*machine) bool {
	if l.planner == nil {
		return false
	}
	deciders := l.planner.State().Members
	intact := slices.DeleteFunc(slices.Clone(deciders), func(name apptree.HostName) bool {
		other := machines[name]
		return other == m || l.lostStore(other) || other.deciderDisk.data["cluster"] == nil
	})
	return len(intact) == len(deciders)-1 && len(intact) >= aggregate.Quorum(len(deciders))
}

// hostEpoch names one lease of one host.
type hostEpoch struct {
	host  apptree.HostName
	epoch uint64
}

// leaseHistory is what the log has said of leases, and of who grants them.
type leaseHistory struct {
	// revokedAt holds the index of each revocation, and revokedWhen its true time.
	revokedAt   map[hostEpoch]uint64
	revokedWhen map[hostEpoch]time.Duration
	expired     map[hostEpoch]bool
	// deciderSets holds the deciders, sorted, by their SeatedAt.
	deciderSets map[uint64][]apptree.HostName
}

func newLeaseHistory() leaseHistory {
	return leaseHistory{
		revokedAt: map[hostEpoch]uint64{}, revokedWhen: map[hostEpoch]time.Duration{},
		expired: map[hostEpoch]bool{}, deciderSets: map[uint64][]apptree.HostName{},
	}
}

func (h *leaseHistory) note(state *recovery.State, now time.Duration) {
	for name, host := range state.Hosts {
		if lease := (hostEpoch{name, host.Epoch}); host.Lease != recovery.Granted && h.revokedAt[lease] == 0 {
			h.revokedAt[lease], h.revokedWhen[lease] = state.Index, now
		}
	}
	if h.deciderSets[state.SeatedAt] == nil {
		h.deciderSets[state.SeatedAt] = slices.Sorted(slices.Values(state.Members))
	}
}
