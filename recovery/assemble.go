package recovery

import (
	"coppice/aggregate"
	"coppice/apptree"
)

// assemble makes the parts of a planner around a state. Each part keeps one invariant,
// which its comment states. A part is given only parts that were made before it, so none
// can call back into one that uses it. The State itself goes only to the parts that keep
// one of its top-level fields; the others read it through records.
//
// An entry is applied in two halves. First its news and commands change records and touch
// components. Then the reconciler orders the stops and starts that follow.
func assemble(state *State) *Planner {
	state.makeMaps()
	p := &Planner{state: state}

	// What all parts read, and where they note what they have done.
	p.layout = &layout{}
	p.records = &records{state: p.state, layout: p.layout}
	p.events = &eventLog{state: p.state}
	p.changes = &changeSet{}
	p.display = &display{
		records: p.records, events: p.events, history: state.History, vector: aggregate.Vector[apptree.Name]{},
	}
	p.agenda = &agenda{layout: p.layout}
	p.receipts = newReceipts(&state.Receipts)
	p.trails = &trails{state: p.state, events: p.events}
	p.incidents = &incidents{state: p.state, records: p.records}

	// What is decided about processes, whatever the leases and deciders do.
	p.recoveries = &recoveries{
		state: p.state, layout: p.layout, records: p.records, events: p.events, agenda: p.agenda, incidents: p.incidents,
	}
	p.placer = &placer{layout: p.layout, records: p.records, recoveries: p.recoveries}
	p.failures = &repeatedFailures{records: p.records}
	p.budgets = &budgets{records: p.records, incidents: p.incidents, placer: p.placer, failures: p.failures}

	// What is decided about hosts, and what follows from reports of hosts and processes.
	p.unsettled = &unsettledHosts{}
	p.fencing = &fencePolicy{
		layout: p.layout, records: p.records, recoveries: p.recoveries, placer: p.placer, unsettled: p.unsettled,
	}
	p.watchdogs = &watchdogs{layout: p.layout, records: p.records, changes: p.changes}
	p.hostDescriber = &hostDescriber{layout: p.layout, records: p.records, fencing: p.fencing, watchdogs: p.watchdogs}
	p.goals = &goals{layout: p.layout, records: p.records, changes: p.changes, watchdogs: p.watchdogs}
	p.reports = &reports{
		layout: p.layout, records: p.records, changes: p.changes, display: p.display, agenda: p.agenda,
		incidents: p.incidents, recoveries: p.recoveries, budgets: p.budgets, goals: p.goals, watchdogs: p.watchdogs,
	}
	p.leases = &leases{
		layout: p.layout, records: p.records, events: p.events, changes: p.changes, agenda: p.agenda, trails: p.trails,
		incidents: p.incidents, recoveries: p.recoveries, unsettled: p.unsettled, fencing: p.fencing,
		watchdogs: p.watchdogs, hostDescriber: p.hostDescriber, reports: p.reports,
	}
	p.conditions = &conditions{
		state: p.state, layout: p.layout, records: p.records, events: p.events, agenda: p.agenda, trails: p.trails,
		incidents: p.incidents, recoveries: p.recoveries, placer: p.placer, budgets: p.budgets,
	}

	// The second half of an entry.
	p.surveyor = &surveyor{
		layout: p.layout, records: p.records, recoveries: p.recoveries, placer: p.placer, failures: p.failures,
		hostDescriber: p.hostDescriber,
	}
	p.reconciler = &reconciler{
		layout: p.layout, records: p.records, display: p.display, agenda: p.agenda, recoveries: p.recoveries,
		placer: p.placer, budgets: p.budgets, goals: p.goals, conditions: p.conditions, survey: p.surveyor.newSurvey(),
	}

	// Changes of the cluster, and commands.
	p.deciders = &deciderSet{state: p.state, events: p.events, changes: p.changes}
	p.installer = &installer{
		state: p.state, layout: p.layout, records: p.records, display: p.display, agenda: p.agenda, trails: p.trails,
		recoveries: p.recoveries, unsettled: p.unsettled, conditions: p.conditions, deciders: p.deciders,
	}
	p.review = &changeReview{layout: p.layout, records: p.records, recoveries: p.recoveries, deciders: p.deciders}
	p.change = &definitionChange{
		state: p.state, layout: p.layout, records: p.records, events: p.events, changes: p.changes, agenda: p.agenda,
		receipts: p.receipts, trails: p.trails, incidents: p.incidents, recoveries: p.recoveries, watchdogs: p.watchdogs,
		leases: p.leases, deciders: p.deciders, installer: p.installer, review: p.review,
	}
	p.nodeCommands = &nodeCommands{
		state: p.state, layout: p.layout, records: p.records, changes: p.changes, agenda: p.agenda, incidents: p.incidents,
		recoveries: p.recoveries, placer: p.placer, reports: p.reports,
	}
	p.hostCommands = &hostCommands{
		layout: p.layout, records: p.records, agenda: p.agenda, recoveries: p.recoveries, placer: p.placer,
		leases: p.leases,
	}
	p.commands = &commands{
		records: p.records, events: p.events, receipts: p.receipts, trails: p.trails, incidents: p.incidents,
		deciders: p.deciders, change: p.change, nodeCommands: p.nodeCommands, hostCommands: p.hostCommands,
	}
	return p
}
