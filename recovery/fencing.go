package recovery

import (
	"fmt"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// A fence agent or a watchdog takes down the whole host, with its pinned
// processes and its decider. These rules keep both for when nothing else will do.

// stopSlack is what the call of an agent's stop, and the report of its end, may add to a stop_timeout.
const stopSlack = time.Second

// longestStop is how long a host may need to end its movable processes. It
// stops them all at once when its lease is over.
func (p *Planner) longestStop(host apptree.HostName) (longest time.Duration) {
	for _, n := range p.records.leasedOn(host) {
		longest = max(longest, n.Process.StopTimeout)
	}
	return longest + stopSlack
}

// whyNotFence says what holds back the agent of a host whose lease is over; empty for nothing.
func (p *Planner) whyNotFence(name apptree.HostName) string {
	if !p.records.follows(SickHostRules) {
		return ""
	}
	for _, other := range p.Unsettled() {
		if other != name && p.state.Hosts[other].Call != nil {
			return fmt.Sprintf("its fence agent waits until that of host %s has finished", other)
		}
	}
	switch host, heard := p.state.Hosts[name], p.isHeard(name); {
	case host.Condemned:
	case heard && host.StopBy != 0:
		return "it is heard, so its movable processes get their stop_timeout before its power is cut"
	case p.quorumNeeds(name):
		return fmt.Sprintf("its power is not cut, since the quorum would go with its decider; "+
			"bring back the other deciders, or end its movable processes by hand, or run `coppice fence %s`", name)
	case !heard && p.layout.hostSpec(name).Fence.Action != apptree.FenceReboot && !p.gainsByFence(name):
		return "its power is not cut while no other host could take its processes"
	}
	return ""
}

// isHeard reports whether a host shows any sign of life. With only its decider
// heard, its monitor may be on its way back, and its guard is stopping things.
func (p *Planner) isHeard(name apptree.HostName) bool {
	decider := p.state.Deciders[name]
	return p.state.Hosts[name].State == aggregate.Up ||
		decider != nil && (decider.State == aggregate.Up || decider.State == aggregate.Untrusted)
}

// quorumNeeds reports whether a host's decider votes, and the others are no majority without it.
func (p *Planner) quorumNeeds(name apptree.HostName) bool {
	voters := slices.DeleteFunc(slices.Clone(p.state.Members), func(member apptree.HostName) bool {
		state, host := p.state.Deciders[member].State, p.state.Hosts[member]
		// The log hears of a fence before it hears that the decider has fallen silent.
		return state == aggregate.Crashed || state == aggregate.Untrusted || host != nil && host.Off
	})
	return slices.Contains(voters, name) && len(voters)-1 < aggregate.Quorum(len(p.state.Members))
}

// gainsByFence reports whether one of a host's processes could start elsewhere,
// or an operator or the repair of another process waits for its end.
func (p *Planner) gainsByFence(name apptree.HostName) bool {
	surveyed := map[*component]bool{}
	for _, n := range p.records.leasedOn(name) {
		process, component := p.records.process(n), p.layout.componentOf(n)
		if process.Paused {
			continue
		}
		if p.records.keptStopped(process) || p.records.changing(n) || p.placer.bestHost(n, n.Process.Hosts).kind <= coming ||
			!surveyed[component] && p.survey(component).stopWaitsFor(name) {
			return true
		}
		surveyed[component] = true
	}
	return false
}

// stopWaitsFor reports whether a process elsewhere has failed or was told to stop,
// and must first see the end of a movable one on that host. One that would stop
// only for another's crash does not count: it is better off as it is.
func (s *survey) stopWaitsFor(host apptree.HostName) bool {
	return slices.ContainsFunc(s.component.nodes, func(n *apptree.Node) bool {
		if n.Process == nil {
			return false
		}
		process, recovery := s.records.process(n), s.recoveries.covering(n)
		if recovery == nil || process.Paused || process.Live() && s.records.unreachable(process) {
			return false
		}
		needed := process.Outcome == Failed || process.Live() && (recovery.Crashed == "" || s.records.keptStopped(process) || s.records.changing(n))
		first := s.stops.leftAfter(n)
		return needed && first.culprit != nil && s.records.runsLeased(first.culprit, host) && !s.records.process(first.culprit).Paused
	})
}

// grantReprieve has a resource's watchdog fed for as long as its agent's stop may
// take. The guard feeds four times in each timeout, so the device itself covers
// three quarters of one. A reprieve never shrinks: a host that is cut off goes by
// the last that it has heard of.
func (p *Planner) grantReprieve(n *apptree.Node) {
	process := p.records.process(n)
	if !p.records.follows(SickHostRules) || n.Process.Kind != apptree.KindOCF || !p.records.runsLeased(n, process.Host) {
		return
	}
	spec := p.layout.hostSpec(process.Host)
	needed := n.Process.StopTimeout + stopSlack - spec.WatchdogTimeout*3/4
	// Once the lease is revoked, the wait for the watchdog may have been worked out.
	if spec.Watchdog != "" && needed > process.Reprieve && p.state.Hosts[process.Host].Lease == Granted {
		process.Reprieve = needed
		p.changes.goalChanged(n.Name)
	}
}

func (p *Planner) grantReprieves() {
	for _, n := range p.layout.nodes() {
		if n.Process != nil {
			p.grantReprieve(n)
		}
	}
}

// watchdogWait is how long after its lease a host is sure to have been reset, if
// a movable process was left. It allows for a device whose clock is slow.
func (p *Planner) watchdogWait(name apptree.HostName) time.Duration {
	var reprieve time.Duration
	for _, n := range p.records.leasedOn(name) {
		reprieve = max(reprieve, p.records.process(n).Reprieve)
	}
	wait := reprieve + p.layout.hostSpec(name).WatchdogTimeout
	return wait + wait/10
}
