package sim

import (
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider"
	"coppice/recovery"
)

// fenceChecker requires that cutting a host's power, by an agent or by a watchdog,
// is a last resort, and that an agent runs only for a fresh call in the log.
type fenceChecker struct {
	checker
	calls map[callID]*fenceCall
	// bootsAtCall is how often each host had booted when its fence agent was last run.
	bootsAtCall map[apptree.HostName]int
	lastAgent   agentRun
	// noneAllowed says that no host may be fenced or reset, and keepsQuorum that no fence may take the quorum.
	noneAllowed, keepsQuorum bool
}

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

// checkCallEvent takes a decider's first announcement of a request for a call, or of its result.
func (c *fenceChecker) checkCallEvent(d *deciderNode, event recovery.LeaseEvent) {
	id := callID{event.Host, recovery.FenceCall{Number: event.Call, By: event.By}}
	switch call := c.calls[id]; {
	case event.By != d.m.name:
		c.fail("fence: %s speaks of a call as if it were decider %s", d.peer, event.By)
	case event.Step == recovery.CallFence && call == nil:
		c.calls[id] = &fenceCall{askedAt: c.now}
		d.reached = callAsked
	case event.Step == recovery.FenceSucceeded && (call == nil || !call.succeeded):
		c.fail("fence: %s says that the power of %s was cut, which its agent has not said", d.peer, event.Host)
	}
}

// sawFence checks that an agent runs once, for a call in the log, and while that call is fresh.
func (c *fenceChecker) sawFence(d *deciderNode, order decider.FenceOrder) *fenceCall {
	id := callID{order.Host, recovery.FenceCall{Number: order.Call, By: d.m.name}}
	call, logged := c.calls[id], c.log.planner.State().Hosts[order.Host].Call
	switch {
	case call != nil && call.run:
		c.fail("fence: %s runs the agent of %s twice for one call", d.peer, order.Host)
	case call != nil && c.now-call.askedAt > fenceSlack:
		c.fail("fence: %s runs the agent of %s %s after it asked to", d.peer, order.Host, c.now-call.askedAt)
	case call == nil || logged == nil || *logged != id.FenceCall:
		c.fail("fence: %s runs the agent of %s while the log has no such call outstanding", d.peer, order.Host)
	}
	call.run, c.bootsAtCall[order.Host] = true, c.machines[order.Host].boots
	return call
}

// checkLastResort judges a call as the log takes it, by what the log knows.
func (c *fenceChecker) checkLastResort(name apptree.HostName) {
	state := c.log.planner.State()
	host := state.Hosts[name]
	if !c.log.followsNewRules() {
		return
	}
	if call := c.calls[callID{name, *host.Call}]; call != nil {
		call.alone = true
	}
	for _, other := range c.log.planner.HostNames() {
		if other != name && state.Hosts[other].Call != nil {
			c.fail("fence: the agents of %s and %s are called at once", name, other)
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
		c.fail("fence: the agent of %s is called though the quorum needs its decider", name)
	}
	// A lease that was revoked under the old rules may have expired under them too.
	lease := hostEpoch{name, host.Epoch}
	if host.State != aggregate.Up || c.log.leases.revokedAt[lease] < c.log.switchedAt {
		return
	}
	for _, p := range c.machines[name].movable {
		if waited := c.now - c.log.leases.revokedWhen[lease]; p.released && waited < p.spec.StopTimeout {
			c.fail("fence: the agent of %s is called while it is heard, %s into the stop_timeout of %s", name, waited, p.id)
		}
	}
}

// needs reports whether the members that vote are no majority without one of them.
func needs(members []apptree.HostName, one apptree.HostName, votes func(apptree.HostName) bool) bool {
	others := slices.DeleteFunc(slices.Clone(members), func(name apptree.HostName) bool { return name == one || !votes(name) })
	return slices.Contains(members, one) && votes(one) && !isMajority(len(others), members)
}

// sawAgent judges an agent by the truth, as it begins to run for so long.
func (c *fenceChecker) sawAgent(d *deciderNode, call *fenceCall, victim apptree.HostName, takes time.Duration) {
	if last := c.lastAgent; call.alone && c.now < last.until && !last.by.dead {
		c.fail("fence: the agent of %s runs at once with another", victim)
	}
	c.lastAgent = agentRun{by: d, until: c.now + takes}
	if c.keepsQuorum && needs(c.log.planner.State().Members, victim, func(name apptree.HostName) bool { return c.machines[name].decider != nil }) {
		c.fail("fence: the agent of %s runs though the quorum needs its decider", victim)
	}
	if c.noneAllowed {
		c.fail("fence: the agent of %s runs for a passing fault", victim)
	}
}

type agentRun struct {
	by    *deciderNode
	until time.Duration
}

// sawReset requires a cause for a watchdog's reset, in the time for which it went unfed.
func (c *fenceChecker) sawReset(m *machine, timeout time.Duration) {
	since := c.now - timeout
	if excused := m.guard == nil || m.frozen || m.thawedAt >= since || m.resetExcusedAt >= since; !excused || c.noneAllowed {
		c.fail("watchdog: %s is reset though every stop keeps to its stop_timeout", m.name)
	}
}

// excusesReset reports whether a process that outlives its lease is more than a slow stop.
func (p *process) excusesReset(known *guardedJob) bool {
	late := p.stopBegan > known.endedAt+mostKillMargin
	// Without the old term a guard cannot know how much of a reprieve is left.
	return p.stuckUntil != 0 || late || known.leaseEnd == 0 || known.Reprieve == 0 && p.m.w.oracle.log.orderedUnderOldRules[p.id]
}

// cutPowerOf reports whether an entry has a host as fenced, and the host has booted since the call.
func (c *fenceChecker) cutPowerOf(host apptree.HostName, entry recovery.Entry) bool {
	return slices.ContainsFunc(entry.Leases, func(e recovery.LeaseEvent) bool {
		return e.Step == recovery.FenceSucceeded && e.Host == host
	}) && c.machines[host].boots != c.bootsAtCall[host]
}
