package recovery

import (
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// reconcile gives every order that is due on the components that were touched.
func (p *Planner) reconcile() {
	for _, component := range p.agenda.pending() {
		p.fireTimers(component)
		p.conditions.leaveUnfitHosts(component)
		p.shutDown(component)
		p.startUp(component)
		p.schedule(component)
	}
	p.agenda.done()
	p.recoveries.shrink()
}

func (p *Planner) fireTimers(component *component) {
	for _, n := range component.nodes {
		p.recoveries.endSettlingIfDue(n)
		if n.Process != nil {
			p.budgets.fireTimers(n)
		}
	}
}

func (p *Planner) schedule(component *component) {
	var due deadline
	for _, n := range component.nodes {
		if recovery := p.recoveries.rootedAt(n); recovery != nil && recovery.Settling {
			due.add(recovery.Due)
		}
		if n.Process != nil {
			p.budgets.addTimers(n, &due)
		}
	}
	p.agenda.setTimer(component, due)
}

// shutDown orders the stops whose turn has come, and ends the recoveries whose
// shutdown is complete.
func (p *Planner) shutDown(component *component) {
	var recoveries []*Recovery
	for _, n := range component.nodes {
		if recovery := p.recoveries.rootedAt(n); recovery != nil && !recovery.Settling && recovery.Roots[0] == n.Name {
			recoveries = append(recoveries, recovery)
		}
	}
	if len(recoveries) == 0 {
		return
	}
	survey := p.survey(component)
	for _, recovery := range recoveries {
		for _, root := range p.recoveries.roots(recovery) {
			p.stopBelow(survey, root, recovery.Cause)
		}
	}
	remaining := make([][]*apptree.Node, len(recoveries))
	for i, recovery := range recoveries {
		remaining[i] = survey.stops.unfinished(p.recoveries.roots(recovery))
	}
	for i, recovery := range recoveries {
		p.recoveries.setRoots(recovery, remaining[i])
	}
}

// stopBelow goes through a doomed tree last member first. Each application
// shows as stopping and then as down, however quick its shutdown is.
func (p *Planner) stopBelow(survey *survey, n *apptree.Node, cause string) (live bool) {
	if n.Process != nil {
		process := p.records.process(n)
		if process.Live() && !p.records.pauseForbidsStop(process) && survey.stops.leftAfter(n).kind == allGone {
			p.goals.orderStop(n)
		}
		survey.showProcess(n)
		return process.Live()
	}
	app := p.state.Apps[n.Name]
	app.Established = false
	if app.Shown.State != aggregate.Down {
		p.display.show(n, aggregate.Stopping, cause)
	}
	for _, member := range slices.Backward(n.Members) {
		live = p.stopBelow(survey, member, cause) || live
	}
	if live {
		p.display.show(n, aggregate.Stopping, cause)
	} else {
		p.display.show(n, aggregate.Down, cause)
	}
	return live
}

// startUp orders the starts whose turn has come, and brings up to date what
// operators see.
func (p *Planner) startUp(component *component) {
	for {
		survey := p.survey(component)
		changed := false
		for _, n := range component.nodes {
			if n.App != nil {
				app := p.state.Apps[n.Name]
				if !app.Established && survey.starts.readinessOf(n).kind == ready {
					app.Established, changed = true, true
				}
			} else if survey.starts.mayStart(n) {
				if place := p.placer.place(n); place.kind == ready {
					survey.showProcess(n)
					p.goals.orderStart(n, place.host)
					changed = true
				}
			}
		}
		if !changed {
			survey.showAll()
			return
		}
	}
}
