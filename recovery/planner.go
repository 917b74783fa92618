package recovery

import (
	"maps"
	"slices"
	"time"

	"coppice/apptree"
)

// Planner decides, from a definition and the entries of the log, what must stop and start.
// Make one with New or Restore. It is not safe for concurrent use.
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
	nodeCommands  *nodeCommands
	hostCommands  *hostCommands
	commands      *commands
}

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
		p.commands.take(command)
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
	p.agenda.touchDue(p.state.Time)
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

// switchOn puts newer rules in force. Older ones never come back.
func (p *Planner) switchOn(rules Rules) {
	if p.records.follows(rules) {
		return
	}
	hadFirstRules := !p.records.follows(SickHostRules)
	p.state.Rules = rules
	if hadFirstRules {
		p.goals.adoptSickHostRules()
	}
}

// rescueLeap is more than any number that the lost deciders can have reached
// beyond the survivor's.
const rescueLeap = 1 << 24

// Rescue makes one decider the only one, after the others are lost for good.
// The survivor may have missed their last entries, so the index, epochs and
// incarnations leap past whatever those held, and every lease is revoked.
func (p *Planner) Rescue(survivor apptree.HostName, wall int64) {
	s := p.state
	p.begin(s.Index+rescueLeap, Entry{Wall: wall})
	if s.Next != nil {
		p.change.abort(Receipt{Refusal: "the cluster was rescued"})
	}
	p.deciders.keepOnly(survivor)
	p.installer.leapAfterRescue()
	p.leases.revokeAfterRescue()
	p.finish()
}
