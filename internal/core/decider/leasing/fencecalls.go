package leasing

import (
	"maps"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/link"
	"coppice/recovery"
)

// FenceOrder has the shell run a host's fence agent, within its timeout.
type FenceOrder struct {
	Host  apptree.HostName
	Call  uint64
	Fence apptree.Fence
}

// FenceCalls asks the log for calls of fence agents, and announces their results.
// An agent runs once, and only if the log has just accepted this run's request.
// A decider that was delayed must not cut the power of a host that is back.
type FenceCalls struct {
	clock   *steptime.Clock
	cluster *agreed.Cluster
	voters  *quorum.Voters
	// boot makes the numbers of this run's calls differ from an earlier run's.
	boot link.Boot

	calls map[apptree.HostName]*fenceCall
	// hasQuorum has had its value since quorumSince.
	hasQuorum   bool
	quorumSince time.Duration
	alarm       steptime.Alarm
}

// fenceCall is this decider's request for a call, and later its result.
type fenceCall struct {
	event   recovery.LeaseEvent
	askedAt time.Duration
	running bool
}

// NewFenceCalls has asked for nothing.
func NewFenceCalls(clock *steptime.Clock, cluster *agreed.Cluster, voters *quorum.Voters, boot link.Boot) *FenceCalls {
	return &FenceCalls{
		clock: clock, cluster: cluster, voters: voters, boot: boot,
		calls: map[apptree.HostName]*fenceCall{}, alarm: steptime.NewAlarm(clock),
	}
}

// Update moves on the call for each of the planner's unsettled hosts, and returns the agents to run.
func (f *FenceCalls) Update(unsettled []apptree.HostName) (orders []FenceOrder) {
	f.alarm.Reset()
	if has := f.voters.HasQuorum(); has != f.hasQuorum {
		f.hasQuorum, f.quorumSince = has, f.clock.Now()
	}
	maps.DeleteFunc(f.calls, func(host apptree.HostName, call *fenceCall) bool {
		return !call.running && !slices.Contains(unsettled, host)
	})
	for _, host := range unsettled {
		if order := f.updateCall(host); order != nil {
			orders = append(orders, *order)
		}
	}
	return orders
}

func (f *FenceCalls) updateCall(host apptree.HostName) *FenceOrder {
	now, self, planner := f.clock.Now(), f.cluster.Self(), f.cluster.Planner()
	call, logged := f.calls[host], planner.State().Hosts[host]
	fresh := call != nil && call.event.Step == recovery.CallFence && now-call.askedAt < recovery.FenceSlack
	request := recovery.LeaseEvent{Step: recovery.CallFence, Host: host, Epoch: logged.Epoch, By: self}
	switch ours := logged.Call != nil && logged.Call.By == self; {
	case call != nil && call.running:
		// Wait for the agent.
	case ours && fresh && call.event.Call == logged.Call.Number && planner.Definition().Hosts[host].Fence != nil:
		call.running = true
		return &FenceOrder{host, call.event.Call, *planner.Definition().Hosts[host].Fence}
	case ours && call != nil && call.event.Step != recovery.CallFence && planner.Takes(call.event):
		// Announce the result until the log has it.
	case ours:
		request.Step, request.Call, request.Reason = recovery.FenceFailed, logged.Call.Number, "its decider was restarted or held up"
		f.calls[host] = &fenceCall{event: request}
	case !planner.Takes(request) || f.fencer(host, logged.FenceFailures) != self || !logged.Condemned && !f.hostsHadTimeToReturn():
		delete(f.calls, host)
	case !fresh:
		request.Call = uint64(f.boot) + uint64(now)
		f.calls[host] = &fenceCall{event: request, askedAt: now}
	}
	return nil
}

// fencer chooses who runs a host's agent: another decider after each failure,
// and the host's own only if there is no other.
func (f *FenceCalls) fencer(host apptree.HostName, failures int) apptree.HostName {
	able := slices.DeleteFunc(slices.Clone(f.cluster.Members()), func(name apptree.HostName) bool {
		return name == host || f.voters.State(name) != aggregate.Up
	})
	if len(able) == 0 {
		return f.cluster.Self()
	}
	return able[failures%len(able)]
}

// hostsHadTimeToReturn reports whether a host's silence can be blamed on the host.
// When a fault of the whole network ends, the deciders may find each other before
// the monitors have given up their dead connections and made new ones.
func (f *FenceCalls) hostsHadTimeToReturn() bool {
	return f.hasQuorum && f.alarm.Passed(f.quorumSince+2*f.cluster.Timing().Silence())
}

// Done takes the result of an agent.
func (f *FenceCalls) Done(order FenceOrder, err error) {
	if call := f.calls[order.Host]; call != nil && call.event.Call == order.Call {
		call.running, call.event.Step = false, recovery.FenceSucceeded
		if err != nil {
			call.event.Step, call.event.Reason = recovery.FenceFailed, err.Error()
		}
	}
}

// Announcement returns this decider's request or result for a host, if it has one.
func (f *FenceCalls) Announcement(host apptree.HostName) (recovery.LeaseEvent, bool) {
	if call := f.calls[host]; call != nil && !call.running {
		return call.event, true
	}
	return recovery.LeaseEvent{}, false
}

// Deadline returns when Update may have a request.
func (f *FenceCalls) Deadline() (time.Duration, bool) { return f.alarm.Deadline() }
