package recovery

import (
	"time"

	"coppice/apptree"
)

// None of these methods changes the planner.

// State returns the planner's own state. The caller must not change it.
func (p *Planner) State() *State { return p.state }

// Definition returns the definition in force.
func (p *Planner) Definition() *apptree.Definition { return p.layout.definition() }

// NextDefinition returns the definition that is being applied, or nil.
func (p *Planner) NextDefinition() *apptree.Definition { return p.change.definition() }

// Rules returns the rules in force.
func (p *Planner) Rules() Rules { return p.records.rules() }

// TimeAt estimates the cluster time at a wall time after the last entry. It is
// for predictions, and never for decisions.
func (p *Planner) TimeAt(wall int64) time.Duration {
	if p.state.Wall == 0 {
		return p.state.Time
	}
	return p.state.Time + time.Duration(max(wall-p.state.Wall, 0))
}

// Goal returns the goal of a process, unless it has never been placed.
func (p *Planner) Goal(name apptree.Name) (Goal, bool) { return p.goals.of(name) }

// GoalsFor returns all goals that a host's monitor must know: those of its own
// processes, and of those that it checks.
func (p *Planner) GoalsFor(host apptree.HostName) []Goal { return p.goals.forHost(host) }

// Audience returns the hosts whose monitors must know of a goal.
func (p *Planner) Audience(goal Goal) []apptree.HostName { return p.goals.audience(goal) }

// IsNews reports whether an entry with this observation would change anything.
func (p *Planner) IsNews(o Observation) bool { return p.reports.isNews(o) }

// Receipt returns how a recent command was taken.
func (p *Planner) Receipt(id CommandID) (Receipt, bool) { return p.receipts.get(id) }

// Lookup finds an application or process, or suggests the nearest name.
func (p *Planner) Lookup(name apptree.Name) (*apptree.Node, error) { return p.layout.lookup(name) }

// Describe returns every node, in the order of Definition.Nodes.
func (p *Planner) Describe() []Description { return p.describe(p.layout.components()) }

// DescribeAround is Describe for n and all that can affect it. The other items are zero.
func (p *Planner) DescribeAround(n *apptree.Node) []Description {
	return p.describe([]*component{p.layout.componentOf(n)})
}

func (p *Planner) describe(components []*component) []Description {
	all, survey := make([]Description, len(p.layout.nodes())), p.surveyor.newSurvey()
	for _, component := range components {
		survey.lookAt(component).describer.describeInto(all, component)
	}
	return all
}

// LookupHost finds a host's record, or suggests the nearest name.
func (p *Planner) LookupHost(name apptree.HostName) (*Host, error) {
	if err := p.layout.checkHost(name); err != nil {
		return nil, err
	}
	return p.state.Hosts[name], nil
}

// HostNames lists the hosts that may connect: those of the definition in force,
// and then those that the next one adds. The caller must not change it.
func (p *Planner) HostNames() []apptree.HostName {
	return hostNames(p.layout.definition(), p.change.definition())
}

// HostReason says what, if anything, is amiss with one of the HostNames.
func (p *Planner) HostReason(name apptree.HostName) string { return p.hostDescriber.reason(name) }

// HasWork reports whether any process may run on the host, or is checked from it.
func (p *Planner) HasWork(host apptree.HostName) bool { return p.layout.hasWork(host) }

// NeedsMonitor reports whether something is amiss if the host's monitor is not heard. A
// witness needs none, and makes its share of the checks only once it has had one.
func (p *Planner) NeedsMonitor(host apptree.HostName) bool {
	return p.layout.needsMonitor(host, p.records.host(host))
}

// RunsMovable reports whether a movable process may be running on the host now.
func (p *Planner) RunsMovable(host apptree.HostName) bool { return p.records.runsMovable(host) }

// Unsettled lists, in order, the hosts whose lease is not granted, or is granted and not
// yet in the hands of the monitor.
func (p *Planner) Unsettled() []apptree.HostName { return p.unsettled.sorted() }

// Takes reports whether an entry with this event would change anything.
func (p *Planner) Takes(event LeaseEvent) bool { return p.leases.takes(event) }

// NextSeat returns the next change of the deciders that the next definition asks for. New
// deciders join first, and of the old ones those that do not vote leave first.
func (p *Planner) NextSeat() (Seat, bool) { return p.change.nextDeciderStep() }

// MembersAfter returns the deciders as that change would leave them.
func (p *Planner) MembersAfter(seat Seat) []apptree.HostName { return p.deciders.after(seat) }

// Endpoint returns where a decider, or one about to join, listens.
func (p *Planner) Endpoint(name apptree.HostName) string {
	return p.deciders.endpoint(name, p.change.definition())
}
