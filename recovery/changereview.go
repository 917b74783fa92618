package recovery

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// changeReview compares a new definition with what runs now: whether it can be applied at
// all, which hosts must vote on it, and which processes must stop for it. It changes no
// record.
type changeReview struct {
	layout     *layout
	records    *records
	recoveries *recoveries
	deciders   *deciderSet
}

// check returns all the reasons to refuse a new definition.
func (r *changeReview) check(next *apptree.Definition) error {
	return errors.Join(r.checkRules(next), r.checkChangedProcesses(next), r.checkRemovedHosts(next), r.deciders.checkOverlap(next))
}

// checkRules refuses what a decider of an earlier release would refuse too.
func (r *changeReview) checkRules(next *apptree.Definition) error {
	if r.records.follows(RulesFor(next)) {
		return nil
	}
	return errors.New("the new definition uses a key or spelling that not every decider knows yet; " +
		"upgrade all hosts first, and see in `coppice status` that all deciders are up")
}

// checkChangedProcesses refuses a definition that changes a process which cannot be
// stopped now. Stopping the other processes first would only cause an outage.
func (r *changeReview) checkChangedProcesses(next *apptree.Definition) error {
	for _, n := range r.layout.nodes() {
		switch process := r.records.process(n); {
		case n.Process == nil || !process.Live() || r.fits(n, next):
		case r.records.unreachable(process):
			return fmt.Errorf("the new definition changes %s, which cannot be stopped while host %s is unreachable; "+
				"bring the host back, %s, or leave %s as it is", n.Name, process.Host, r.howToFence(process), n.Name)
		case process.Paused:
			return fmt.Errorf("the new definition changes %s, which is paused; `coppice resume %s` first", n.Name, n.Name)
		}
	}
	return nil
}

// howToFence advises a command that proves a process gone. Without a fence agent, `coppice
// fence` only ends the lease, which proves nothing about a pinned process.
func (r *changeReview) howToFence(process *Process) string {
	if process.Epoch == 0 && r.layout.hostSpec(process.Host).Fence == nil {
		return fmt.Sprintf("run `coppice fence %s --off` if you know it to be off", process.Host)
	}
	return fmt.Sprintf("fence it with `coppice fence %s` (add --off if you know it to be off)", process.Host)
}

func (r *changeReview) checkRemovedHosts(next *apptree.Definition) error {
	for _, name := range r.layout.definition().HostOrder {
		host := r.records.host(name)
		if next.Hosts[name] == nil && len(r.layout.runnableOn(name)) > 0 && host.State != aggregate.Up && host.Lease != Fenced {
			return fmt.Errorf("the new definition removes host %s, which is not heard and not fenced; "+
				"run `coppice fence %s` (add --off if you know it to be off)", name, name)
		}
	}
	return nil
}

// voters lists the hosts that would have to stop something, or might have
// to run something or arm a watchdog that they have not agreed to.
func (r *changeReview) voters(next *apptree.Definition) []apptree.HostName {
	touched := map[apptree.HostName]bool{}
	for name, spec := range next.Processes {
		old := r.layout.definition().Processes[name]
		for _, host := range spec.Hosts {
			if old == nil || !old.RunsLike(spec) || !slices.Contains(old.Hosts, host) ||
				spec.Movable() && hasNewWatchdog(r.layout.hostSpec(host), next.Hosts[host]) {
				touched[host] = true
			}
		}
	}
	for _, n := range r.layout.nodes() {
		if n.Process != nil && r.records.process(n).Live() && !r.fits(n, next) {
			touched[r.records.process(n).Host] = true
		}
	}
	return slices.Sorted(maps.Keys(touched))
}

// hasNewWatchdog matters because a host that is cut off keeps the watchdog that it
// had, while the deciders would count on the new one.
func hasNewWatchdog(old, next *apptree.Host) bool {
	return next.Watchdog != "" && (next.Watchdog != old.Watchdog || next.WatchdogTimeout != old.WatchdogTimeout)
}

// fits reports whether a process, taken by itself, can go on as it is under def.
func (r *changeReview) fits(n *apptree.Node, def *apptree.Definition) bool {
	next, process := def.Processes[n.Name], r.records.process(n)
	return next != nil && n.Process.RunsLike(next) &&
		(!process.Live() || next.Movable() == n.Process.Movable() && slices.Contains(next.Hosts, process.Host))
}

// carriesOver reports whether a process can go on as it is under def, given where the
// others run. The groups are those of def.
func (r *changeReview) carriesOver(n *apptree.Node, def *apptree.Definition, groups map[*apptree.Node][]*apptree.Node) bool {
	next, process := def.Processes[n.Name], r.records.process(n)
	if fits := r.fits(n, def); !fits || !process.Live() {
		return fits
	}
	// staysOn names the host of a process that goes on running.
	staysOn := func(name apptree.Name) apptree.HostName {
		if other := r.records.processNamed(name); other != nil && other.Live() && !r.records.changingNamed(name) {
			return other.Host
		}
		return ""
	}
	for _, name := range next.Apart {
		rival := def.Processes[name]
		if next.Movable() && (staysOn(name) == process.Host || !rival.Movable() && rival.Hosts[0] == process.Host) {
			return false
		}
	}
	for _, other := range groups[def.Node(n.Name)] {
		if host := staysOn(other.Name); host != "" && host != process.Host || !slices.Contains(other.Process.Hosts, process.Host) {
			return false
		}
	}
	return true
}

// isStuck reports whether the next definition waits for an unreachable
// host. Another may then replace it, or the operator would have no way back.
func (r *changeReview) isStuck() bool {
	for _, component := range r.layout.components() {
		stops := r.recoveries.stopOrder(component)
		if slices.ContainsFunc(component.nodes, func(n *apptree.Node) bool { return r.records.changing(n) && stops.leftBelow(n).kind == stuck }) {
			return true
		}
	}
	return false
}
