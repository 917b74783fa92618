package recovery

import (
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// hostCommands carries out what operators ask of hosts. It refuses a drain that would
// leave a process without a host, and the word that a host is off while its monitor is
// heard.
type hostCommands struct {
	layout     *layout
	records    *records
	agenda     *agenda
	recoveries *recoveries
	placer     *placer
	leases     *leases
}

// consider returns what a command about a host would do, or why it is refused.
func (c *hostCommands) consider(command Command) (func(), error) {
	name, host := command.Host, c.records.host(command.Host)
	switch err := c.layout.checkHost(name); {
	case err != nil:
		return nil, err
	case command.Verb == Drain:
		return c.considerDrain(name)
	case command.Verb == Undrain:
		return func() { host.Drained = false; c.agenda.touchHost(name) }, nil
	case command.Verb == Fence:
		return func() { c.leases.orderFence(name) }, nil
	case host.State == aggregate.Up:
		return nil, fmt.Errorf("host %s is not off: its monitor is heard", name)
	}
	return func() { c.leases.confirmOff(name) }, nil
}

// considerDrain moves a host's movable processes away. Pinned ones stay.
func (c *hostCommands) considerDrain(name apptree.HostName) (func(), error) {
	leaves := func(process *Process) bool { return process.Host == name && process.Epoch != 0 }
	for _, n := range c.layout.runnableOn(name) {
		process := c.records.process(n)
		if process.Live() && leaves(process) {
			if err := c.records.checkNotPaused(n); err != nil {
				return nil, err
			}
		} else if !c.mayBePlacedOn(n, name) {
			continue
		}
		others := slices.DeleteFunc(slices.Clone(n.Process.Hosts), func(host apptree.HostName) bool { return host == name })
		if place := c.placer.bestHost(n, others); place.kind > coming && !c.records.keptStopped(process) {
			return nil, fmt.Errorf("draining %s would leave %s stopped: %s; stop it first if you mean that", name, n.Name, place.obstacle)
		}
		fit := slices.DeleteFunc(slices.Clone(others), func(host apptree.HostName) bool { return c.placer.unfitFor(n, host) != nil })
		if len(fit) < len(others) && c.placer.unfitFor(n, name) == nil && c.placer.bestHost(n, fit).kind > coming && !c.records.keptStopped(process) {
			unfit := others[slices.IndexFunc(others, func(host apptree.HostName) bool { return !slices.Contains(fit, host) })]
			return nil, fmt.Errorf("draining %s would put %s where it cannot work: %w; stop it first if you mean that", name, n.Name, c.placer.checkFit(n, unfit))
		}
	}
	return func() {
		c.records.host(name).Drained = true
		c.agenda.touchHost(name)
		c.recoveries.evict(c.layout.runnableOn(name), leaves, fmt.Sprintf("an operator drained host %s", name))
	}, nil
}

// mayBePlacedOn reports whether a movable process is about to be placed, and could have the host.
func (c *hostCommands) mayBePlacedOn(n *apptree.Node, host apptree.HostName) bool {
	process := c.records.process(n)
	return n.Process.Movable() && (!process.Live() || c.recoveries.covering(n) != nil) && process.Outcome <= Failed && !process.Paused &&
		c.placer.bestHost(n, []apptree.HostName{host}).kind <= coming
}
