package quorum

import (
	"fmt"

	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/wire"
)

// Self has this decider vote only as a member, on a store that is the right one
// and can be written.
type Self struct {
	cluster  *agreed.Cluster
	store    *store.Store
	log      *replica.Log
	peers    *Peers
	founding *Founding
}

// NewSelf only reads what it is given.
func NewSelf(cluster *agreed.Cluster, store *store.Store, log *replica.Log, peers *Peers, founding *Founding) *Self {
	return &Self{cluster: cluster, store: store, log: log, peers: peers, founding: founding}
}

// Abstains says why this decider casts no vote. It is empty while it votes.
func (s *Self) Abstains() string {
	switch {
	case !s.cluster.Joined():
		return s.founding.whyNot()
	case s.store.Err() != nil:
		return fmt.Sprintf("it casts no vote while its store cannot be written; free or repair the disk (%v)", s.store.Err())
	case !s.cluster.IsMember(s.cluster.Self()), s.log.Removed():
		return "the definition in force does not have it as a decider; unless it is being added, stop it"
	case s.OnWrongStore():
		return ForeignStore(s.cluster.Self())
	case !s.log.Voting():
		return "it shut itself down after failed rounds, and votes again once it has heard a majority for " + s.cluster.Timing().Probation().String()
	}
	return ""
}

// OnWrongStore reports whether the log knows this decider by another store, or a
// majority runs in another cluster. The cluster must be joined.
func (s *Self) OnWrongStore() bool {
	counts := map[wire.ClusterID]int{}
	for _, name := range s.cluster.Others() {
		if view := s.peers.LastView(name); view != nil && view.Cluster != "" && view.Cluster != s.cluster.ID() {
			if counts[view.Cluster]++; counts[view.Cluster] >= s.cluster.Quorum() {
				return true
			}
		}
	}
	return s.cluster.StoreOf(s.cluster.Self()) != s.cluster.Local().Store
}
