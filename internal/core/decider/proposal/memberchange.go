package proposal

import (
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/quorum"
	"coppice/recovery"
)

// MemberChange lets one decider be added or removed only when a majority has
// settled the change before (see leasing.Settling), and a majority of the new set
// is there to vote.
type MemberChange struct {
	cluster *agreed.Cluster
	peers   *quorum.Peers
	voters  *quorum.Voters
}

// NewMemberChange only reads what it is given.
func NewMemberChange(cluster *agreed.Cluster, peers *quorum.Peers, voters *quorum.Voters) *MemberChange {
	return &MemberChange{cluster: cluster, peers: peers, voters: voters}
}

// Next returns the change that the planner wants next, if that is safe now.
func (m *MemberChange) Next() *recovery.Seat {
	change, ok := m.cluster.Planner().NextSeat()
	if !ok || !m.cluster.Majority(m.hasSettled) {
		return nil
	}
	if !change.Remove {
		view := m.peers.HeardView(change.Host)
		if view == nil || m.peers.WhyNotJoin(change.Host) != "" {
			return nil
		}
		change.Store = view.Store
	}
	members := m.cluster.Planner().MembersAfter(change)
	voting := slices.DeleteFunc(slices.Clone(members), func(name apptree.HostName) bool {
		return name != change.Host && m.voters.Opinion(name) != aggregate.Up
	})
	if len(voting) < aggregate.Quorum(len(members)) {
		return nil
	}
	return &change
}

func (m *MemberChange) hasSettled(name apptree.HostName) bool {
	view := m.voters.ViewOf(name)
	return view != nil && view.Settled == m.cluster.State().SeatedAt
}
