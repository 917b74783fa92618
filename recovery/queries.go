package recovery

import "coppice/apptree"

// HasWork reports whether any process may run on the host, or is checked from it.
func (p *Planner) HasWork(host apptree.HostName) bool { return p.layout.hasWork(host) }

// Lookup finds an application or process, or suggests the nearest name.
func (p *Planner) Lookup(name apptree.Name) (*apptree.Node, error) { return p.layout.lookup(name) }

// LookupHost finds a host's record, or suggests the nearest name.
func (p *Planner) LookupHost(name apptree.HostName) (*Host, error) {
	if err := p.layout.checkHost(name); err != nil {
		return nil, err
	}
	return p.state.Hosts[name], nil
}

// RunsMovable reports whether a movable process may be running on the host now.
func (p *Planner) RunsMovable(host apptree.HostName) bool { return p.records.runsMovable(host) }

// Unsettled lists, in order, the hosts whose lease is not granted or not yet held.
func (p *Planner) Unsettled() []apptree.HostName { return p.unsettled.sorted() }

// Takes reports whether an entry with this event would change anything.
func (p *Planner) Takes(event LeaseEvent) bool { return p.leases.takes(event) }

// HostReason says what, if anything, is amiss with one of the HostNames.
func (p *Planner) HostReason(name apptree.HostName) string { return p.hostDescriber.reason(name) }

// Describe returns every node, in the order of Definition.Nodes.
func (p *Planner) Describe() []Description { return p.describe(p.layout.components()) }

// DescribeAround is Describe for n and all that bears on it. The other entries are zero.
func (p *Planner) DescribeAround(n *apptree.Node) []Description {
	return p.describe([]*component{p.layout.componentOf(n)})
}

func (p *Planner) describe(components []*component) []Description {
	all := make([]Description, len(p.layout.nodes()))
	for _, component := range components {
		p.surveyor.survey(component).describer.describeInto(all, component)
	}
	return all
}

// NextDefinition returns the definition that is being applied, or nil.
func (p *Planner) NextDefinition() *apptree.Definition { return p.change.definition() }

// HostNames lists the hosts that may connect: those of the definition in force,
// and then those that the next one adds. The caller must not change it.
func (p *Planner) HostNames() []apptree.HostName {
	return hostNames(p.layout.definition(), p.change.definition())
}

// NextSeat returns the next step towards the next definition's deciders. New
// ones come first, and of the old ones those that do not vote go first.
func (p *Planner) NextSeat() (Seat, bool) { return p.change.nextDeciderStep() }

// MembersAfter returns the deciders as a seat would leave them.
func (p *Planner) MembersAfter(seat Seat) []apptree.HostName { return p.deciders.after(seat) }

// Endpoint returns where a decider, or one about to join, listens.
func (p *Planner) Endpoint(name apptree.HostName) string {
	return p.deciders.endpoint(name, p.change.definition())
}
