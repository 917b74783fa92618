package sim

import (
	"slices"

	"coppice/fscons"
	"coppice/internal/core/decider"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// The lease protocol is at risk only for a few milliseconds around rare steps,
// which faults at random times all but never hit. So some faults bring those steps
// about, and others lie in wait for them.

// A moment is a step of the protocol that one decider has just taken.
type moment uint8

const (
	noMoment moment = iota
	revoked
	announcedOver
	leaseChanged
	decidersChanged
	callAsked
	callLogged
	moments
)

// mostAmbushes, at each kind of moment, keeps a run from being nothing but
// ambushes, each of which may lead to the next.
const mostAmbushes = 3

var provocations = []fault{provokeRevocation, provokeFenceCall, provokeFenceCall, provokeLeaseChange, provokeLeaseChange, provokeDeciderChange, provokeDeciderChange}

// ambushes returns what may befall a decider at a moment.
func (d *deciderNode) ambushes(at moment) []func() {
	switch at {
	case revoked:
		return []func(){d.stallDisk, d.fillDisk, d.restartSoon, d.restartSoon}
	case leaseChanged:
		return []func(){d.stallDisk, d.fillDisk, d.restartSoon, d.loseLeaseholder, d.forgetOldGrants, d.forgetOldGrants}
	case decidersChanged:
		return []func(){d.stallDisk, d.fillDisk, d.restartSoon, d.loseLeaseholder}
	case callAsked:
		return []func(){d.holdUp, d.holdUp, d.holdUp, d.restartSoon}
	}
	return []func(){d.restartSoon}
}

// ambush comes before a step's write begins, and before its messages leave.
func (d *deciderNode) ambush(out decider.Effects) {
	w, at := d.m.w, d.momentOf(out)
	if at != noMoment && w.stormy && w.ambushes[at] < mostAmbushes && w.chance(w.plan.ambushed) {
		w.ambushes[at]++
		pick(w.rng, d.ambushes(at)...)()
	}
}

func (d *deciderNode) momentOf(out decider.Effects) moment {
	at := d.reached
	d.reached = noMoment
	for _, event := range out.Events {
		switch event.Code {
		case recovery.HostRevoked:
			at = revoked
		case recovery.HostFenceCalled:
			at = callLogged
		}
	}
	if planner := d.core.Planner(); out.Redefined && planner != nil {
		lease, seatedAt := planner.Definition().Cluster.Lease, planner.State().SeatedAt
		switch {
		case d.lease == 0:
		case d.lease != lease:
			at = leaseChanged
		case d.seatedAt != seatedAt:
			at = decidersChanged
		}
		d.lease, d.seatedAt = lease, seatedAt
	}
	return at
}

// stallDisk holds the next write up for longer than any wait that should depend on it.
func (d *deciderNode) stallDisk() {
	w := d.m.w
	d.m.deciderDisk.stall = w.lease()/4 + w.upTo(slices.Max(leases)*5/4)
	w.logf("the next write of %s takes %s", d.peer, d.m.deciderDisk.stall)
}

func (d *deciderNode) fillDisk() { d.m.deciderDisk.fill(d.m.w.span()) }

func (d *deciderNode) restartSoon() {
	m, w := d.m, d.m.w
	m.after(pick(w.rng, 0, w.brief(), 10*w.brief()), func() {
		m.killDecider()
		m.after(w.brief(), m.startDecider)
	})
}

// loseLeaseholder has a lease revoked while the grants from before a change are still out.
func (d *deciderNode) loseLeaseholder() {
	w := d.m.w
	m := w.leaseholder(d.m)
	w.after(w.upTo(w.lease()/4), func() {
		if w.stormy {
			w.cut(2*slices.Max(leases), w.routesOf(m))
		}
	})
}

// forgetOldGrants also restarts the decider once the change is on its disk, so
// that only its stored longest lease tells of the grants from before.
func (d *deciderNode) forgetOldGrants() {
	d.loseLeaseholder()
	d.m.after(lazyWrites, d.restartSoon)
}

// holdUp pauses a decider until its request for a call is stale. Mostly it waits
// for the input that may decide the call, which is then the first after the pause.
func (d *deciderNode) holdUp() {
	w := d.m.w
	if d.holdsUp = len(d.core.Members()) > 1 && w.chance(80); !d.holdsUp {
		w.after(0, d.outwaitSlack)
	}
}

func (d *deciderNode) mayDecide(message *wire.Message) bool {
	if message == nil || message.Consensus == nil {
		return false
	}
	kind, index := message.Consensus.Kind, message.Consensus.Index
	return kind == fscons.KindAck && index == d.core.Index() || kind == fscons.KindDecision && index > d.core.Index()
}

func (d *deciderNode) outwaitSlack() {
	if w := d.m.w; !d.paused && !d.dead {
		w.paths.count(CallHeldUp)
		d.pause(fenceSlack + w.upTo(fenceSlack/8))
	}
}

// provokeRevocation takes a lease from a host that is lost, or from one that goes on asking for it.
func provokeRevocation(w *world, m *machine) {
	m = w.leaseholder(m)
	switch {
	case m.hasAgentOrWatchdog() && w.chance(50):
		freeze(w, m)
	case w.chance(50):
		isolate(w, m)
	default:
		w.cut(w.span()+w.lease(), slices.DeleteFunc(w.routesOf(m), func(r route) bool { return r.from == m }))
		w.operator.submit(recovery.Command{Verb: recovery.Fence, Host: m.name}, 1)
	}
	w.runFor(w.lease() + w.upTo(w.lease()/2))
}

func provokeFenceCall(w *world, m *machine) {
	for _, i := range w.rng.Perm(len(w.machines)) {
		if w.machines[i].hasAgent() {
			m = w.machines[i]
		}
	}
	w.operator.submit(recovery.Command{Verb: recovery.Fence, Host: m.name}, 1)
	w.runFor(w.lease()*5/4 + w.upTo(fenceSlack*3/2))
}

func provokeLeaseChange(w *world, m *machine) {
	draft := w.plan.clone()
	for draft.lease == w.plan.lease {
		draft.changeLease(w)
	}
	w.operator.applyDraft(draft)
	w.runFor(w.upTo(w.lease()))
	if w.chance(30) {
		provokeDeciderChange(w, m) // while grants of the old length are out
	}
}

func provokeDeciderChange(w *world, _ *machine) {
	draft := w.plan.clone()
	for draft.changeDeciders(w); len(draft.deciders)%2 == 0; draft.changeDeciders(w) {
		draft = w.plan.clone()
	}
	w.operator.applyDraft(draft)
	w.runFor(w.upTo(w.lease()))
}

const strangeCluster wire.ClusterID = "another cluster"

// isOutdated chooses the requests for outdate. A monitor that asks for no lease
// has mostly just lost one, so it is done most to those, and after a change of deciders.
func (w *world) isOutdated(renew wire.Renew) bool {
	percent := 0
	switch {
	case !w.stormy:
	case renew.SeatedAt != 0:
		percent = 15
	case w.plan.outdated && renew.Epoch == 0:
		percent = 30
	case w.plan.outdated:
		percent = 5
	}
	return percent > 0 && w.chance(percent)
}

// outdate turns a request into one that a monitor behind the times would send.
// To the real monitor, a refusal of that is no worse than a lost frame.
func (d *deciderNode) outdate(host *machine, renew wire.Renew) wire.Renew {
	switch kind := d.m.w.rng.IntN(4); {
	case renew.Epoch == 0:
		renew.Epoch = host.lastAsked
	case kind == 0:
		renew.Cluster = strangeCluster
	case kind == 1 || renew.SeatedAt == 0:
		renew.Epoch--
	default:
		renew.SeatedAt--
	}
	return renew
}
