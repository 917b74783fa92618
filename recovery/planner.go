// Package recovery is Coppice's planner: from a definition and the entries of
// the log it works out what must stop and start, where, and in which order.
//
// It does no I/O and reads no clock. The same entries give the same state,
// goals and events everywhere, so any decider can finish a recovery that
// another began.
//
// An [Entry] and a [State] are stored as CBOR, and read by later releases. So the
// keys of their fields and the values of all constants are fixed for good.
// Later releases may add fields and constants: write literals with keys, and
// give a switch a default. The words of a reason or refusal are for people, and
// may change.
package recovery

import (
	"maps"
	"slices"
	"time"

	"coppice/apptree"
)

// Planner holds a State and indexes derived from it. Make one with New or
// Restore. It is not safe for concurrent use.
type Planner struct {
	state         *State
	layout        *layout
	records       *records
	events        *eventLog
	changes       *changeSet
	display       *display
	agenda        *agenda
	receipts      *receipts
	trails        *trails
	incidents     *incidents
	recoveries    *recoveries
	placer        *placer
	failures      *repeatedFailures
	budgets       *budgets
	unsettled     *unsettledHosts
	fencing       *fencePolicy
	watchdogs     *watchdogs
	hostDescriber *hostDescriber
	goals         *goals
	reports       *reports
	leases        *leases
	conditions    *conditions
	surveyor      *surveyor
	reconciler    *reconciler
	deciders      *deciderSet
	installer     *installer
	review        *changeReview
	change        *definitionChange
	// PARTS

}

// State returns the planner's own state. The caller must not change it.
func (p *Planner) State() *State { return p.state }

// Definition returns the definition in force.
func (p *Planner) Definition() *apptree.Definition { return p.layout.definition() }

// Apply takes the entry decided at index, which follows the last one applied.
func (p *Planner) Apply(index uint64, entry Entry) Result {
	p.begin(index, entry)
	p.switchOn(entry.Rules)
	if entry.Seat != nil {
		p.change.changeDecider(*entry.Seat)
	}
	for _, view := range entry.Deciders {
		p.deciders.see(view)
	}
	for _, view := range entry.Hosts {
		p.leases.seeHost(view)
	}
	for _, name := range slices.Sorted(maps.Keys(entry.Conditions)) {
		p.conditions.see(name, entry.Conditions[name])
	}
	for _, observation := range entry.Processes {
		p.reports.observe(observation)
	}
	for _, event := range entry.Leases {
		p.leases.step(event)
	}
	p.leases.advance()
	if entry.Ballot != nil {
		p.change.count(*entry.Ballot)
	}
	for _, command := range entry.Commands {
		p.obey(command)
	}
	p.change.advance()
	return p.finish()
}

func (p *Planner) begin(index uint64, entry Entry) {
	s := p.state
	s.Index, s.Time, s.Lamport = index, max(s.Time, entry.Time), max(s.Lamport+1, entry.Lamport)
	s.Wall = entry.Wall
	p.changes.reset()
}

// finish gives the orders that follow from what the entry has changed.
func (p *Planner) finish() Result {
	s := p.state
	p.agenda.touchDue(s.Time)
	// This comes first, or a process that the next definition changes might be started only to be stopped.
	p.change.stopChanging()
	p.reconciler.reconcile()
	for p.change.swap() {
		p.reconciler.reconcile()
	}

	p.trails.endEntry()
	p.display.endEntry()
	return p.changes.result(p.goals.of, p.events.takeFresh())
}

// Deadline returns the cluster time at which an entry is due even if nothing happens.
func (p *Planner) Deadline() (time.Duration, bool) {
	due := p.agenda.next()
	if p.state.Next != nil {
		due.add(p.state.Next.Due)
	}
	p.unsettled.addTimers(p.records, &due)
	return time.Duration(due), due != 0
}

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
