package sim

import (
	"fmt"
	"time"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// grantChecker requires each decider to follow the lease protocol, in what it sends
// and what its disk holds. A breach seldom ends in two copies, so waiting for that finds few.
type grantChecker struct {
	checker
	// fences judges the announcements that are about fence calls.
	fences  *fenceChecker
	byStore map[*disk]*grantHistory
}

// grantHistory is what was promised from one decider's store, over all its runs. Times are true times.
type grantHistory struct {
	// The last grant to be outlasted: of each length, of each lease, and for each SeatedAt that a monitor asked with.
	byLength     map[time.Duration]grant
	byLease      map[hostEpoch]grant
	byDeciderSet map[uint64]grant
	// announced holds the lease events that it has told others, and when it first did.
	announced map[recovery.LeaseEvent]time.Duration
	settled   map[uint64]bool
	// longest is as the disk has it.
	longest time.Duration
}

type grant struct{ at, length time.Duration }

// over is when nothing can still run on the grant, however slow its holder's clock.
func (g grant) over() time.Duration {
	if g.length == 0 {
		return 0
	}
	return g.at + g.length + killMargin(g.length) - rounding
}

func (g grant) orLater(other grant) grant {
	if other.over() > g.over() {
		return other
	}
	return g
}

func (c *grantChecker) historyOf(m *machine) *grantHistory {
	history := c.byStore[m.deciderDisk]
	if history == nil {
		history = &grantHistory{
			byLength: map[time.Duration]grant{}, byLease: map[hostEpoch]grant{}, byDeciderSet: map[uint64]grant{},
			announced: map[recovery.LeaseEvent]time.Duration{}, settled: map[uint64]bool{},
		}
		c.byStore[m.deciderDisk] = history
	}
	return history
}

// renewal is a request for a lease, with what the decider knew when it came.
type renewal struct {
	wire.Renew
	host apptree.HostName
	// mustRefuse says why it may not be granted, if so.
	mustRefuse string
	inForce    time.Duration
}

// classify works out, apart from the core, whether a request may be granted.
func (d *deciderNode) classify(host apptree.HostName, renew wire.Renew) renewal {
	r := renewal{Renew: renew, host: host, inForce: d.core.Definition().Cluster.Lease}
	if d.core.Planner() == nil {
		r.mustRefuse = "it has joined no cluster"
		return r
	}
	state := d.core.Planner().State()
	switch logged, self := state.Hosts[host], state.Deciders[d.m.name]; {
	case renew.Cluster == strangeCluster:
		r.mustRefuse = "the monitor obeys another cluster"
	case self == nil || string(self.Store) != d.m.deciderDisk.id:
		r.mustRefuse = "its store is not a member's"
	case renew.Epoch == 0:
		r.mustRefuse = "the monitor asks for none"
	case logged == nil:
		r.mustRefuse = "the host is not in the cluster"
	case renew.Epoch < logged.Epoch || renew.Epoch == logged.Epoch && logged.Lease != recovery.Granted:
		r.mustRefuse = "it has applied its revocation"
	case renew.SeatedAt < state.SeatedAt:
		r.mustRefuse = "the monitor counts an older set of deciders"
	}
	return r
}

func (c *grantChecker) checkGrant(d *deciderNode, host apptree.HostName, given wire.Grant) {
	history, asked, lease := c.historyOf(d.m), d.asked, hostEpoch{host, given.Epoch}
	_, calledOver := history.announced[recovery.LeaseEvent{Step: recovery.Expire, Host: host, Epoch: given.Epoch}]
	switch {
	case asked.host != host || asked.Epoch != given.Epoch || asked.SentAt != given.SentAt:
		c.fail("lease: %s grants %s what it was not asked for", d.peer, host)
	case asked.mustRefuse != "":
		c.fail("lease: %s grants epoch %d of %s though %s", d.peer, given.Epoch, host, asked.mustRefuse)
	case calledOver:
		c.fail("lease: %s grants epoch %d of %s, which it has announced as over", d.peer, given.Epoch, host)
	case given.Duration > history.longest:
		c.fail("lease: %s grants %s while the longest lease on its disk is %s", d.peer, given.Duration, history.longest)
	case given.Duration > asked.inForce:
		c.fail("lease: %s grants %s while the lease in force is %s", d.peer, given.Duration, asked.inForce)
	}
	g := grant{c.now, given.Duration}
	history.byLength[g.length], history.byLease[lease] = g, history.byLease[lease].orLater(g)
	history.byDeciderSet[asked.SeatedAt] = history.byDeciderSet[asked.SeatedAt].orLater(g)
}

// checkLongest follows each write: a decider that restarted now would outwait
// only the length that its disk holds.
func (c *grantChecker) checkLongest(m *machine) {
	history := c.historyOf(m)
	history.longest, _ = wire.Decode[time.Duration](m.deciderDisk.data[longestKey])
	for length, g := range history.byLength {
		if length > history.longest && g.over() > c.now {
			c.fail("lease: the decider on %s stores %s as its longest lease while a longer grant is still out", m.name, history.longest)
		}
	}
}

func (c *grantChecker) checkView(d *deciderNode, view *wire.View) {
	history := c.historyOf(d.m)
	for _, event := range view.Leases {
		c.checkAnnouncement(d, event)
	}
	if !history.settled[view.Settled] {
		if why := c.whyNotSettled(d.m, view.Settled); why != "" {
			c.fail("lease: %s calls the deciders of index %d settled though %s", d.peer, view.Settled, why)
		}
		history.settled[view.Settled] = true
	}
}

func (c *grantChecker) checkAnnouncement(d *deciderNode, event recovery.LeaseEvent) {
	history := c.historyOf(d.m)
	if _, known := history.announced[event]; known {
		return
	}
	history.announced[event] = c.now
	if event.Step != recovery.Expire {
		c.fences.checkCallEvent(d, event)
		return
	}
	if why := c.whyNotOver(d.m, hostEpoch{event.Host, event.Epoch}); why != "" {
		c.fail("lease: %s announces epoch %d of %s as over though %s", d.peer, event.Epoch, event.Host, why)
	}
	d.reached = announcedOver
}

func (c *grantChecker) whyNotOver(m *machine, lease hostEpoch) string {
	switch index, left := c.log.leases.revokedAt[lease], c.historyOf(m).byLease[lease].over()-c.now; {
	case index == 0:
		return "it is not revoked"
	case !m.deciderDisk.holdsEntry(index):
		return "its disk does not hold the revocation"
	case left > 0:
		return fmt.Sprintf("its own grant is not outlasted for another %s", left)
	}
	return ""
}

func (c *grantChecker) whyNotSettled(m *machine, seatedAt uint64) string {
	if seatedAt != 0 && !m.deciderDisk.holdsEntry(seatedAt) {
		return "its disk does not hold that change"
	}
	for earlier, g := range c.historyOf(m).byDeciderSet {
		if earlier < seatedAt && g.over() > c.now {
			return "a grant that counts among earlier deciders is not outlasted"
		}
	}
	return ""
}

// checkProposal requires that each step was announced by those on whom it rests. The
// proposer sends itself no view, so it counts as having done so if it would be true.
func (c *grantChecker) checkProposal(d *deciderNode, entry recovery.Entry) {
	state := d.core.Planner().State()
	majority := func(says func(*machine) bool) bool {
		count := 0
		for _, name := range state.Members {
			if says(c.machines[name]) {
				count++
			}
		}
		return isMajority(count, state.Members)
	}
	for _, event := range entry.Leases {
		lease := hostEpoch{event.Host, event.Epoch}
		switch {
		case event.Step == recovery.Revoke:
			c.checkRevoke(d, lease)
		case event.Step == recovery.Expire:
			if !majority(func(m *machine) bool { return c.hasAnnounced(m, event) || m == d.m && c.whyNotOver(m, lease) == "" }) {
				c.fail("lease: %s proposes that epoch %d of %s is over without a majority's word", d.peer, event.Epoch, event.Host)
			}
		case event.By == d.m.name:
			c.checkAnnouncement(d, event)
		case !c.hasAnnounced(c.machines[event.By], event):
			c.fail("fence: %s proposes a step of a call that decider %s has not announced", d.peer, event.By)
		}
	}
	if entry.Seat != nil && !majority(func(m *machine) bool {
		return c.historyOf(m).settled[state.SeatedAt] || m == d.m && c.whyNotSettled(m, state.SeatedAt) == ""
	}) {
		c.fail("lease: %s proposes a change of deciders before a majority has settled the last", d.peer)
	}
}

// hasAnnounced also counts a store that has been wiped since, whose announcement may still be on its way.
func (c *grantChecker) hasAnnounced(m *machine, event recovery.LeaseEvent) bool {
	for k, history := range c.byStore {
		if _, said := history.announced[event]; said && k.m == m {
			return true
		}
	}
	return false
}

// checkRevoke forbids revoking a lease while a grant of the proposer itself
// still runs. Of two grants, a decider keeps the one that it must outwait longer,
// and that may end sooner by the difference of their margins.
func (c *grantChecker) checkRevoke(d *deciderNode, lease hostEpoch) {
	g := c.historyOf(d.m).byLease[lease]
	if ends := g.over() - mostKillMargin - (g.length+mostKillMargin)*maxDrift/1_000_000; c.now < ends {
		c.fail("lease: %s proposes to revoke epoch %d of %s, %s after it granted %s", d.peer, lease.epoch, lease.host, c.now-g.at, g.length)
	}
}

// longestKey is where a decider's store has the longest lease that it may have granted.
const longestKey = "lease"

// holdsEntry reports whether a decider that started on this disk would have applied the entry.
func (k *disk) holdsEntry(index uint64) bool {
	if k.data[fmt.Sprintf("entry/%020d", index)] != nil {
		return true
	}
	snapshot, err := wire.Decode[fscons.Snapshot](k.data["snapshot"])
	return err == nil && snapshot.Index >= index
}

// checkExpiries is the purpose of the whole protocol: when the log calls a lease
// over, its holder's grants have run out. It comes before the entry is applied.
func (c *grantChecker) checkExpiries(entry recovery.Entry) {
	for _, event := range entry.Leases {
		if event.Step != recovery.Expire || !c.log.planner.Takes(event) {
			continue
		}
		c.log.leases.expired[hostEpoch{event.Host, event.Epoch}] = true
		if m := c.machines[event.Host]; m.on && m.clock() < m.leaseEnds[event.Epoch] {
			c.fail("lease: the log calls epoch %d of %s over while a majority's grants still run", event.Epoch, m.name)
		}
	}
}
