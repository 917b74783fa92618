package recovery

import (
	"cmp"
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// considerMove moves the movable processes at or below n, with their groups.
func (p *Planner) considerMove(n *apptree.Node, to apptree.HostName) (func(), error) {
	if err := p.layout.checkHost(to); err != nil {
		return nil, err
	}
	var moving []*apptree.Node
	for member := range n.Processes() {
		if member.Process.Movable() && !slices.Contains(moving, member) {
			moving = append(moving, p.layout.group(member)...)
		}
	}
	if len(moving) == 0 {
		return nil, fmt.Errorf("%s is pinned to its host; give it several `hosts` to make it movable", n.Name)
	}
	for _, member := range moving {
		if place := p.placer.suits(member, to); place.kind != ready {
			return nil, fmt.Errorf("%s cannot move to %s: %s", member.Name, to, place.obstacle)
		}
		if err := p.placer.checkFit(member, to); err != nil {
			return nil, fmt.Errorf("%s cannot move: %w", member.Name, err)
		}
		if i := slices.IndexFunc(moving, func(other *apptree.Node) bool { return slices.Contains(member.Process.Apart, other.Name) }); i >= 0 {
			return nil, fmt.Errorf("%s is kept apart from %s, so they cannot both move to %s", member.Name, moving[i].Name, to)
		}
		if err := p.records.checkNotPaused(member); err != nil {
			return nil, err
		}
	}
	return func() {
		for _, member := range moving {
			process := p.records.process(member)
			if process.resetBudget(); !process.Live() || process.Host != to || p.recoveries.covering(member) != nil {
				process.Prefer = to
			}
			p.agenda.touch(member)
		}
		p.recoveries.evict(moving, func(process *Process) bool { return process.Host != to }, fmt.Sprintf("an operator moved %s to %s", n.Name, to))
	}, nil
}

func (p *Planner) considerHostCommand(command Command) (func(), error) {
	name, host := command.Host, p.state.Hosts[command.Host]
	switch err := p.layout.checkHost(name); {
	case err != nil:
		return nil, err
	case command.Verb == Drain:
		return p.considerDrain(name)
	case command.Verb == Undrain:
		return func() { host.Drained = false; p.agenda.touchHost(name) }, nil
	case command.Verb == Fence:
		return func() { p.leases.orderFence(name) }, nil
	case host.State == aggregate.Up:
		return nil, fmt.Errorf("host %s is not off: its monitor is heard", name)
	}
	return func() { p.leases.confirmOff(name) }, nil
}

// considerDrain moves a host's movable processes away. Pinned ones stay.
func (p *Planner) considerDrain(name apptree.HostName) (func(), error) {
	leaves := func(process *Process) bool { return process.Host == name && process.Epoch != 0 }
	for _, n := range p.layout.runnableOn(name) {
		process := p.records.process(n)
		if process.Live() && leaves(process) {
			if err := p.records.checkNotPaused(n); err != nil {
				return nil, err
			}
		} else if !p.mayBeBoundFor(n, name) {
			continue
		}
		others := slices.DeleteFunc(slices.Clone(n.Process.Hosts), func(host apptree.HostName) bool { return host == name })
		if place := p.placer.bestHost(n, others); place.kind > coming && !p.records.keptStopped(process) {
			return nil, fmt.Errorf("draining %s would leave %s stopped: %s; stop it first if you mean that", name, n.Name, place.obstacle)
		}
		fit := slices.DeleteFunc(slices.Clone(others), func(host apptree.HostName) bool { return p.placer.unfitFor(n, host) != nil })
		if len(fit) < len(others) && p.placer.unfitFor(n, name) == nil && p.placer.bestHost(n, fit).kind > coming && !p.records.keptStopped(process) {
			unfit := others[slices.IndexFunc(others, func(host apptree.HostName) bool { return !slices.Contains(fit, host) })]
			return nil, fmt.Errorf("draining %s would put %s where it cannot work: %w; stop it first if you mean that", name, n.Name, p.placer.checkFit(n, unfit))
		}
	}
	return func() {
		p.state.Hosts[name].Drained = true
		p.agenda.touchHost(name)
		p.recoveries.evict(p.layout.runnableOn(name), leaves, fmt.Sprintf("an operator drained host %s", name))
	}, nil
}

// mayBeBoundFor reports whether a movable process is about to be placed, and could have the host.
func (p *Planner) mayBeBoundFor(n *apptree.Node, host apptree.HostName) bool {
	process := p.records.process(n)
	return n.Process.Movable() && (!process.Live() || p.recoveries.covering(n) != nil) && process.Outcome <= Failed && !process.Paused &&
		p.placer.bestHost(n, []apptree.HostName{host}).kind <= coming
}

// pause has processes neither started nor stopped, and their crashes only noted.
func (p *Planner) pause(n *apptree.Node) {
	for member := range n.Processes() {
		if process := p.records.process(member); !process.Paused {
			process.Paused, process.PausedAt = true, p.state.Wall
			p.changes.goalChanged(member.Name)
		}
	}
}

func (p *Planner) resume(n *apptree.Node) {
	for member := range n.Processes() {
		process := p.records.process(member)
		unrecovered := process.Unrecovered
		process.Paused, process.Unrecovered = false, false
		p.changes.goalChanged(member.Name)
		if !unrecovered {
			continue
		}
		// A crash during maintenance costs no budget, but restart = "never" holds
		// unless the host was at fault.
		crash := cmp.Or(p.incidents.ownCrash(member), p.incidents.inProgress())
		o := Observation{Blameless: crash.Blameless || member.Process.Restart != apptree.RestartNever}
		p.incidents.during(crash, func() { p.reports.recoverFrom(member, ending{Observation: o}) })
	}
}
