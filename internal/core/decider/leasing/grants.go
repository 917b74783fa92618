package leasing

import (
	"time"

	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

// Grants answers renewals. It grants no epoch that the log has revoked, and no
// lease longer than the store says, which is what a restarted decider waits out.
type Grants struct {
	clock   *steptime.Clock
	cluster *agreed.Cluster
	store   *store.Store
	self    *quorum.Self

	grantor *lease.Grantor
	// longest is the longest lease that may be out. Until it is durable, at
	// longestMark, no more than grantable is granted.
	longest, grantable lease.Timing
	longestMark        writebatch.Mark
	// shortenedAt is when a lease longer than the present one could last be granted.
	shortenedAt time.Duration
}

// NewGrants takes the longest lease from the store.
func NewGrants(clock *steptime.Clock, cluster *agreed.Cluster, store *store.Store, self *quorum.Self, longest lease.Timing) *Grants {
	return &Grants{clock: clock, cluster: cluster, store: store, self: self, longest: longest, grantable: longest}
}

// Start is called once the cluster is joined. Grants are not stored, so it
// assumes that an earlier run has just granted every host the longest lease.
func (g *Grants) Start() { g.grantor = lease.NewGrantor(g.clock.Now(), g.Longest()) }

// Longest returns the longest lease that may be out.
func (g *Grants) Longest() lease.Timing { return max(g.longest, g.cluster.Timing()) }

// Shortened notes that the definition's lease has just become shorter.
func (g *Grants) Shortened() { g.shortenedAt = g.clock.Now() }

// Renew answers a monitor at once. It touches no disk and needs no consensus.
func (g *Grants) Renew(host apptree.HostName, renew wire.Renew) wire.Grant {
	grant := wire.Grant{Epoch: renew.Epoch, SentAt: renew.SentAt}
	if g.cluster.Joined() && renew.Epoch != 0 && renew.Cluster == g.cluster.ID() && g.grantable > 0 && !g.self.OnWrongStore() &&
		renew.SeatedAt >= g.cluster.State().SeatedAt {
		// An epoch that this decider has not heard of yet is one that it has not revoked.
		logged := g.cluster.State().Hosts[host]
		if renew.Epoch > logged.Epoch || renew.Epoch == logged.Epoch && logged.Lease == recovery.Granted {
			timing := min(g.cluster.Timing(), g.grantable)
			g.grantor.Grant(g.clock.Now(), host, timing)
			grant.Duration = timing.Lease()
		}
	}
	return grant
}

// Update keeps the stored length in step with the definition. A longer lease is
// stored at once, and a shorter one only when no long grant can be left.
func (g *Grants) Update() {
	now, timing := g.clock.Now(), g.cluster.Timing()
	if timing > g.longest || timing < g.longest && now > g.shortenedAt+g.longest.Outlast() && now > g.clock.Started()+g.longest.Outlast() {
		g.longest, g.grantable = timing, min(g.grantable, timing)
		g.store.PutLongestLease(timing)
		g.longestMark = g.store.Sync()
	}
	if g.store.Durable(g.longestMark) {
		g.grantable = g.longest
	}
}

// EndsAt returns when the host will not have renewed here for a whole lease.
func (g *Grants) EndsAt(host apptree.HostName) time.Duration { return g.grantor.EndsAt(host) }

// OverAt returns when nothing can still run on this decider's grants to the host.
func (g *Grants) OverAt(host apptree.HostName) time.Duration { return g.grantor.OverAt(host) }
