package sim

import (
	"time"

	"coppice/apptree"
	"coppice/internal/decider"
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
