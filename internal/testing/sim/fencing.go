package sim

import (
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider"
	"coppice/recovery"
)

// callID names one call of a fence agent.
type callID struct {
	host apptree.HostName
	recovery.FenceCall
}

// fenceCall is the truth about a call.
type fenceCall struct {
	askedAt        time.Duration
	run, succeeded bool
	// alone says that it was logged under rules that allow one call at a time.
	alone bool
}

// checkCallEvent takes a decider's first word of a request for a call, or of its result.
func (o *oracle) checkCallEvent(d *deciderNode, event recovery.LeaseEvent) {
	id := callID{event.Host, recovery.FenceCall{Number: event.Call, By: event.By}}
	switch call := o.calls[id]; {
	case event.By != d.m.name:
		o.w.fail("fence: %s speaks of a call as if it were decider %s", d.peer, event.By)
	case event.Step == recovery.CallFence && call == nil:
		o.calls[id] = &fenceCall{askedAt: o.w.now}
		d.reached = callAsked
	case event.Step == recovery.FenceSucceeded && (call == nil || !call.succeeded):
		o.w.fail("fence: %s says that the power of %s was cut, which its agent has not said", d.peer, event.Host)
	}
}

// sawFence checks that an agent runs once, on the log's word, and while that word is fresh.
func (o *oracle) sawFence(d *deciderNode, order decider.FenceOrder) *fenceCall {
	w, id := o.w, callID{order.Host, recovery.FenceCall{Number: order.Call, By: d.m.name}}
	call, logged := o.calls[id], o.planner.State().Hosts[order.Host].Call
	switch {
	case call != nil && call.run:
		w.fail("fence: %s runs the agent of %s twice for one call", d.peer, order.Host)
	case call != nil && w.now-call.askedAt > fenceSlack:
		w.fail("fence: %s runs the agent of %s %s after it asked to", d.peer, order.Host, w.now-call.askedAt)
	case call == nil || logged == nil || *logged != id.FenceCall:
		w.fail("fence: %s runs the agent of %s while the log has no such call outstanding", d.peer, order.Host)
	}
	call.run, o.bootsAtCall[order.Host] = true, w.byName[order.Host].boots
	return call
}

// checkLastResort judges a call as the log takes it, by what the log knows.
func (o *oracle) checkLastResort(name apptree.HostName) {
	w, state := o.w, o.planner.State()
	host := state.Hosts[name]
	if !o.followsNewRules() {
		return
	}
	if call := o.calls[callID{name, *host.Call}]; call != nil {
		call.alone = true
	}
	for _, other := range o.planner.HostNames() {
		if other != name && state.Hosts[other].Call != nil {
			w.fail("fence: the agents of %s and %s are called at once", name, other)
		}
	}
	if host.Condemned {
		return // an operator has asked for it
	}
	votes := func(member apptree.HostName) bool {
		is := state.Deciders[member].State
		return is != aggregate.Crashed && is != aggregate.Untrusted
	}
	if state.Deciders[name] != nil && state.Deciders[name].State == aggregate.Up && !host.Off && needs(state.Members, name, votes) {
		w.fail("fence: the agent of %s is called though the quorum needs its decider", name)
	}
	// A lease that was revoked under the old rules may have expired under them too.
	lease := hostEpoch{name, host.Epoch}
	if host.State != aggregate.Up || o.leases.revokedAt[lease] < o.switchedAt {
		return
	}
	for _, p := range w.byName[name].movable {
		if waited := w.now - o.leases.revokedWhen[lease]; p.released && waited < p.spec.StopTimeout {
			w.fail("fence: the agent of %s is called while it is heard, %s into the stop_timeout of %s", name, waited, p.id)
		}
	}
}

// needs reports whether the members that vote are no majority without one of them.
func needs(members []apptree.HostName, one apptree.HostName, votes func(apptree.HostName) bool) bool {
	others := slices.DeleteFunc(slices.Clone(members), func(name apptree.HostName) bool { return name == one || !votes(name) })
	return slices.Contains(members, one) && votes(one) && !isMajority(len(others), members)
}

// sawAgent judges an agent by the truth, as it begins to run for so long.
func (o *oracle) sawAgent(d *deciderNode, call *fenceCall, victim apptree.HostName, takes time.Duration) {
	w := o.w
	if last := o.lastAgent; call.alone && w.now < last.until && !last.by.dead {
		w.fail("fence: the agent of %s runs at once with another", victim)
	}
	o.lastAgent = agentRun{by: d, until: w.now + takes}
	if o.keepsQuorum && needs(o.planner.State().Members, victim, func(name apptree.HostName) bool { return w.byName[name].decider != nil }) {
		w.fail("fence: the agent of %s runs though the quorum needs its decider", victim)
	}
	if o.spared {
		w.fail("fence: the agent of %s runs for a passing fault", victim)
	}
}

type agentRun struct {
	by    *deciderNode
	until time.Duration
}

// sawReset requires a cause for a watchdog's reset, in the time for which it went unfed.
func (o *oracle) sawReset(m *machine, timeout time.Duration) {
	since := o.w.now - timeout
	if excused := m.guard == nil || m.frozen || m.thawedAt >= since || m.resetExcusedAt >= since; !excused || o.spared {
		o.w.fail("watchdog: %s is reset though every stop keeps to its stop_timeout", m.name)
	}
}

// excusesReset reports whether a process that outlives its lease is more than a slow stop.
func (p *process) excusesReset(known *ward) bool {
	late := p.stopBegan > known.endedAt+mostKillMargin
	// Without the old term a guard cannot know how much of a reprieve is left.
	return p.stuckUntil != 0 || late || known.leaseEnd == 0 || known.Reprieve == 0 && p.m.w.oracle.orderedUnderOldRules[p.id]
}
