package recovery

import (
	"fmt"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// stopSlack is added to a stop_timeout, for calling an agent and reporting the end of its
// stop.
const stopSlack = time.Second

// stopTime is how long the stop of a process may take. Only its host knows what its agent suggests.
func stopTime(n *apptree.Node, process *Process) time.Duration {
	return max(n.Process.StopTimeout, process.StopTimeout)
}

// fencePolicy says when a host's fence agent may be called. A power cut also takes down
// the host's pinned processes and its decider. So it is allowed only if something waits
// for it, for one host at a time, and at the cost of the quorum only on an operator's
// order. It changes no record.
type fencePolicy struct {
	layout     *layout
	records    *records
	recoveries *recoveries
	placer     *placer
	unsettled  *unsettledHosts
}

// needsFencing reports whether something waits for the host to be fenced.
func (f *fencePolicy) needsFencing(name apptree.HostName) bool {
	return f.records.host(name).Condemned || slices.ContainsFunc(f.layout.movableOn(name), func(n *apptree.Node) bool {
		return f.records.runsLeased(n, name) && !f.records.process(n).Paused
	})
}

// whyNotFence says what holds back the agent of a host whose lease is over; empty for nothing.
func (f *fencePolicy) whyNotFence(name apptree.HostName) string {
	if !f.records.follows(SickHostRules) {
		return ""
	}
	for _, other := range f.unsettled.sorted() {
		if other != name && f.records.host(other).Call != nil {
			return fmt.Sprintf("its fence agent waits until that of host %s has finished", other)
		}
	}
	switch host, heard := f.records.host(name), f.isHeard(name); {
	case host.Condemned:
	case heard && host.StopBy != 0:
		return "it is heard, so its movable processes get their stop_timeout before its power is cut"
	case f.quorumNeeds(name):
		return fmt.Sprintf("its power is not cut, since the quorum would go with its decider; "+
			"bring back the other deciders, or end its movable processes by hand, or run `coppice fence %s`", name)
	case !heard && f.layout.hostSpec(name).Fence.Action != apptree.FenceReboot && !f.gainsByFence(name):
		return "its power is not cut while no other host could take its processes"
	}
	return ""
}

// longestStop is how long a host may need to end its movable processes. It
// stops them all at once when its lease is over.
func (f *fencePolicy) longestStop(host apptree.HostName) (longest time.Duration) {
	for _, n := range f.records.leasedOn(host) {
		longest = max(longest, stopTime(n, f.records.process(n)))
	}
	return longest + stopSlack
}

// isHeard reports whether a host shows any sign of life. If only its decider is heard, its
// monitor may be restarting, and its guard is stopping its processes.
func (f *fencePolicy) isHeard(name apptree.HostName) bool {
	decider := f.records.decider(name)
	return f.records.host(name).State == aggregate.Up ||
		decider != nil && (decider.State == aggregate.Up || decider.State == aggregate.Untrusted)
}

// quorumNeeds reports whether a host's decider votes, and the others are no majority without it.
func (f *fencePolicy) quorumNeeds(name apptree.HostName) bool {
	voters := slices.DeleteFunc(slices.Clone(f.records.members()), func(member apptree.HostName) bool {
		state, host := f.records.decider(member).State, f.records.host(member)
		// A power cut reaches the log before the decider's silence does.
		return state == aggregate.Crashed || state == aggregate.Untrusted || host != nil && host.Off
	})
	return slices.Contains(voters, name) && len(voters)-1 < aggregate.Quorum(len(f.records.members()))
}

// gainsByFence reports whether one of a host's processes could start elsewhere,
// or an operator or the repair of another process waits for its end.
func (f *fencePolicy) gainsByFence(name apptree.HostName) bool {
	surveyed := map[*component]bool{}
	for _, n := range f.records.leasedOn(name) {
		process, component := f.records.process(n), f.layout.componentOf(n)
		if process.Paused {
			continue
		}
		if f.records.keptStopped(process) || f.records.changing(n) || f.placer.bestHost(n, n.Process.Hosts).kind <= coming ||
			!surveyed[component] && f.stopWaitsFor(component, name) {
			return true
		}
		surveyed[component] = true
	}
	return false
}

// stopWaitsFor reports whether a process elsewhere has failed or was told to stop,
// and must first see the end of a movable one on that host. One that would stop
// only for another's crash does not count: it is better off as it is.
func (f *fencePolicy) stopWaitsFor(component *component, host apptree.HostName) bool {
	stops := f.recoveries.stopOrder(component)
	return slices.ContainsFunc(component.nodes, func(n *apptree.Node) bool {
		if n.Process == nil {
			return false
		}
		process, recovery := f.records.process(n), f.recoveries.covering(n)
		if recovery == nil || process.Paused || process.Live() && f.records.unreachable(process) {
			return false
		}
		needed := process.Outcome == Failed ||
			process.Live() && (recovery.Crashed == "" || f.records.keptStopped(process) || f.records.changing(n))
		first := stops.leftAfter(n)
		return needed && first.culprit != nil && f.records.runsLeased(first.culprit, host) && !f.records.process(first.culprit).Paused
	})
}
