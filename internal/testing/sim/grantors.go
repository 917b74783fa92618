package sim

import (
	"fmt"
	"time"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// This file holds each decider to the lease protocol, by what it sends and what
// its disk holds. A breach seldom ends in two copies, so waiting for that finds few.

// grantBook is what was promised from one decider's store, over all its runs. Times are true times.
type grantBook struct {
	// The last grant to be outlasted: of each length, of each lease, and for each SeatedAt that a monitor asked with.
	byLength map[time.Duration]grant
	byLease  map[hostEpoch]grant
	bySeated map[uint64]grant
	// announced holds the lease events that it has told others, and when it first did.
	announced map[recovery.LeaseEvent]time.Duration
	settled   map[uint64]bool
	// longest and vote are as the disk has them.
	longest time.Duration
	vote    fscons.Vote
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

func (o *oracle) bookOf(m *machine) *grantBook {
	book := o.books[m.deciderDisk]
	if book == nil {
		book = &grantBook{
			byLength: map[time.Duration]grant{}, byLease: map[hostEpoch]grant{}, bySeated: map[uint64]grant{},
			announced: map[recovery.LeaseEvent]time.Duration{}, settled: map[uint64]bool{},
		}
		o.books[m.deciderDisk] = book
	}
	return book
}

// renewal is a request for a lease, with what the decider knew when it came.
type renewal struct {
	wire.Renew
	host apptree.HostName
	// mustRefuse says why it may not be granted, if so.
	mustRefuse string
	inForce    time.Duration
}

func (d *deciderNode) weigh(host apptree.HostName, renew wire.Renew) renewal {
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

// checkWords looks at all that one step of a decider sends and proposes.
func (o *oracle) checkWords(d *deciderNode, out decider.Effects) {
	for _, packet := range out.Packets {
		switch message := packet.Frame.Message; {
		case message == nil:
		case message.Grant != nil && message.Grant.Duration != 0:
			o.checkGrant(d, packet.To.Host(), *message.Grant)
		case message.Consensus != nil:
			o.checkAck(d, message.Consensus)
		case message.View != nil:
			o.checkView(d, message.View)
		}
	}
	d.asked = renewal{}
	if out.Proposed != nil {
		entry, _ := wire.Decode[recovery.Entry](out.Proposed)
		o.checkProposal(d, entry)
	}
}

func (o *oracle) checkGrant(d *deciderNode, host apptree.HostName, given wire.Grant) {
	w, book, asked, lease := o.w, o.bookOf(d.m), d.asked, hostEpoch{host, given.Epoch}
	_, calledOver := book.announced[recovery.LeaseEvent{Step: recovery.Expire, Host: host, Epoch: given.Epoch}]
	switch {
	case asked.host != host || asked.Epoch != given.Epoch || asked.SentAt != given.SentAt:
		w.fail("lease: %s grants %s what it was not asked for", d.peer, host)
	case asked.mustRefuse != "":
		w.fail("lease: %s grants epoch %d of %s though %s", d.peer, given.Epoch, host, asked.mustRefuse)
	case calledOver:
		w.fail("lease: %s grants epoch %d of %s, which it has announced as over", d.peer, given.Epoch, host)
	case given.Duration > book.longest:
		w.fail("lease: %s grants %s while the longest lease on its disk is %s", d.peer, given.Duration, book.longest)
	case given.Duration > asked.inForce:
		w.fail("lease: %s grants %s while the lease in force is %s", d.peer, given.Duration, asked.inForce)
	}
	g := grant{w.now, given.Duration}
	book.byLength[g.length], book.byLease[lease] = g, book.byLease[lease].orLater(g)
	book.bySeated[asked.SeatedAt] = book.bySeated[asked.SeatedAt].orLater(g)
}

// checkLongest follows each write: a decider that restarted now would outwait
// only the length that its disk holds.
func (o *oracle) checkLongest(m *machine) {
	book := o.bookOf(m)
	book.longest, _ = wire.Decode[time.Duration](m.deciderDisk.data[longestKey])
	for length, g := range book.byLength {
		if length > book.longest && g.over() > o.w.now {
			o.w.fail("lease: the decider on %s stores %s as its longest lease while a longer grant is still out", m.name, book.longest)
		}
	}
}

func (o *oracle) checkView(d *deciderNode, view *wire.View) {
	book := o.bookOf(d.m)
	for _, event := range view.Leases {
		o.checkAnnouncement(d, event)
	}
	if !book.settled[view.Settled] {
		if why := o.whyNotSettled(d.m, view.Settled); why != "" {
			o.w.fail("lease: %s calls the deciders of index %d settled though %s", d.peer, view.Settled, why)
		}
		book.settled[view.Settled] = true
	}
}

func (o *oracle) checkAnnouncement(d *deciderNode, event recovery.LeaseEvent) {
	book := o.bookOf(d.m)
	if _, known := book.announced[event]; known {
		return
	}
	book.announced[event] = o.w.now
	if event.Step != recovery.Expire {
		o.checkCallEvent(d, event)
		return
	}
	if why := o.whyNotOver(d.m, hostEpoch{event.Host, event.Epoch}); why != "" {
		o.w.fail("lease: %s announces epoch %d of %s as over though %s", d.peer, event.Epoch, event.Host, why)
	}
	d.reached = announcedOver
}

func (o *oracle) whyNotOver(m *machine, lease hostEpoch) string {
	switch index, left := o.leases.revokedAt[lease], o.bookOf(m).byLease[lease].over()-o.w.now; {
	case index == 0:
		return "it is not revoked"
	case !m.deciderDisk.holdsEntry(index):
		return "its disk does not hold the revocation"
	case left > 0:
		return fmt.Sprintf("its own grant is not outlasted for another %s", left)
	}
	return ""
}

func (o *oracle) whyNotSettled(m *machine, seatedAt uint64) string {
	if seatedAt != 0 && !m.deciderDisk.holdsEntry(seatedAt) {
		return "its disk does not hold that change"
	}
	for earlier, g := range o.bookOf(m).bySeated {
		if earlier < seatedAt && g.over() > o.w.now {
			return "a grant that counts among earlier deciders is not outlasted"
		}
	}
	return ""
}

// checkProposal requires the word of those on whom each step rests. The proposer
// sends itself no view, so its own word counts if it would be true.
func (o *oracle) checkProposal(d *deciderNode, entry recovery.Entry) {
	w, state := o.w, d.core.Planner().State()
	majority := func(says func(*machine) bool) bool {
		count := 0
		for _, name := range state.Members {
			if says(w.byName[name]) {
				count++
			}
		}
		return isMajority(count, state.Members)
	}
	for _, event := range entry.Leases {
		lease := hostEpoch{event.Host, event.Epoch}
		switch {
		case event.Step == recovery.Revoke:
			o.checkRevoke(d, lease)
		case event.Step == recovery.Expire:
			if !majority(func(m *machine) bool { return o.hasAnnounced(m, event) || m == d.m && o.whyNotOver(m, lease) == "" }) {
				w.fail("lease: %s proposes that epoch %d of %s is over without a majority's word", d.peer, event.Epoch, event.Host)
			}
		case event.By == d.m.name:
			o.checkAnnouncement(d, event)
		case !o.hasAnnounced(w.byName[event.By], event):
			w.fail("fence: %s proposes a step of a call that decider %s has not announced", d.peer, event.By)
		}
	}
	if entry.Seat != nil && !majority(func(m *machine) bool {
		return o.bookOf(m).settled[state.SeatedAt] || m == d.m && o.whyNotSettled(m, state.SeatedAt) == ""
	}) {
		w.fail("lease: %s proposes a change of deciders before a majority has settled the last", d.peer)
	}
}

// hasAnnounced also counts a store that has been wiped since, whose word may still be on its way.
func (o *oracle) hasAnnounced(m *machine, event recovery.LeaseEvent) bool {
	for k, book := range o.books {
		if _, said := book.announced[event]; said && k.m == m {
			return true
		}
	}
	return false
}

// checkRevoke spares a host that the proposer itself has granted a lease that
// still runs. Of two grants, a decider keeps the one that it must outwait longer,
// and that may end sooner by the difference of their margins.
func (o *oracle) checkRevoke(d *deciderNode, lease hostEpoch) {
	g := o.bookOf(d.m).byLease[lease]
	if ends := g.over() - mostKillMargin - (g.length+mostKillMargin)*maxDrift/1_000_000; o.w.now < ends {
		o.w.fail("lease: %s proposes to revoke epoch %d of %s, %s after it granted %s", d.peer, lease.epoch, lease.host, o.w.now-g.at, g.length)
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
