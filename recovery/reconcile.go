package recovery

import (
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// reconciler is where stops and starts are decided. The other parts only change records
// and touch components. After reconcile, no touched component has a stop or start that is
// due and not ordered, and each node shows its present state.
type reconciler struct {
	layout     *layout
	records    *records
	display    *display
	agenda     *agenda
	recoveries *recoveries
	placer     *placer
	budgets    *budgets
	goals      *goals
	conditions *conditions
	survey     *survey
}

// reconcile gives every order that is due in the components that were touched.
func (r *reconciler) reconcile() {
	for _, component := range r.agenda.pending() {
		r.fireTimers(component)
		r.conditions.leaveUnfitHosts(component)
		r.shutDown(component)
		r.startUp(component)
		r.schedule(component)
	}
	r.agenda.done()
	r.recoveries.shrink()
}

func (r *reconciler) fireTimers(component *component) {
	for _, n := range component.nodes {
		r.recoveries.endSettlingIfDue(n)
		if n.Process != nil {
			r.budgets.fireTimers(n)
		}
	}
}

// schedule sets a component's timer to the first time at which fireTimers has something to
// do.
func (r *reconciler) schedule(component *component) {
	var due deadline
	for _, n := range component.nodes {
		if recovery := r.recoveries.rootedAt(n); recovery != nil && recovery.Settling {
			due.add(recovery.Due)
		}
		if n.Process != nil {
			r.budgets.addTimers(n, &due)
		}
	}
	r.agenda.setTimer(component, due)
}

func (r *reconciler) scheduleAll() {
	for _, component := range r.layout.components() {
		r.schedule(component)
	}
}

// shutDown orders the stops whose turn has come, and ends the recoveries whose
// shutdown is complete.
func (r *reconciler) shutDown(component *component) {
	var recoveries []*Recovery
	for _, n := range component.nodes {
		if recovery := r.recoveries.rootedAt(n); recovery != nil && !recovery.Settling && recovery.Roots[0] == n.Name {
			recoveries = append(recoveries, recovery)
		}
	}
	if len(recoveries) == 0 {
		return
	}
	survey := r.survey.lookAt(component)
	for _, recovery := range recoveries {
		for _, root := range r.recoveries.roots(recovery) {
			r.stopBelow(survey, root, recovery.Cause)
		}
	}
	remaining := make([][]*apptree.Node, len(recoveries))
	for i, recovery := range recoveries {
		remaining[i] = survey.stops.unfinished(r.recoveries.roots(recovery))
	}
	for i, recovery := range recoveries {
		r.recoveries.setRoots(recovery, remaining[i])
	}
}

// stopBelow orders the stops that are due at or below n, last member first, and reports
// whether anything there is still live. Each application shows as stopping and then as
// down, however quick its shutdown is.
func (r *reconciler) stopBelow(survey *survey, n *apptree.Node, cause string) (live bool) {
	if n.Process != nil {
		process := r.records.process(n)
		if process.Live() && !r.records.pauseForbidsStop(process) && survey.stops.leftAfter(n).kind == allGone {
			r.goals.orderStop(n)
		}
		r.showProcess(&survey.describer, n)
		return process.Live()
	}
	app := r.records.app(n)
	app.Established = false
	if app.Shown.State != aggregate.Down {
		r.display.show(n, aggregate.Stopping, cause)
	}
	for _, member := range slices.Backward(n.Members) {
		live = r.stopBelow(survey, member, cause) || live
	}
	if live {
		r.display.show(n, aggregate.Stopping, cause)
	} else {
		r.display.show(n, aggregate.Down, cause)
	}
	return live
}

// startUp orders the starts whose turn has come, and brings up to date what operators see.
// One start can allow the next, so it goes on until nothing changes.
func (r *reconciler) startUp(component *component) {
	for {
		survey := r.survey.lookAt(component)
		changed := false
		for _, n := range component.nodes {
			if n.App != nil {
				app := r.records.app(n)
				if !app.Established && survey.starts.readinessOf(n).kind == ready {
					app.Established, changed = true, true
				}
			} else if survey.starts.mayStart(n) {
				if place := r.placer.place(n); place.kind == ready {
					r.showProcess(&survey.describer, n)
					r.goals.orderStart(n, place.host)
					changed = true
				}
			}
		}
		if !changed {
			r.showAll(&survey.describer, component)
			return
		}
	}
}

// showAll shows what has come up or gone down, members first, and then what
// begins to start, applications first: causes before their effects.
func (r *reconciler) showAll(d *describer, component *component) {
	for _, n := range component.nodes {
		if n.Parent == nil {
			r.showEnds(d, n)
		}
	}
	for _, n := range component.nodes {
		r.showState(d, n, d.stateOf(n))
	}
}

func (r *reconciler) showEnds(d *describer, n *apptree.Node) {
	for _, member := range n.Members {
		r.showEnds(d, member)
	}
	if state := d.stateOf(n); state != aggregate.Starting {
		r.showState(d, n, state)
	}
}

func (r *reconciler) showProcess(d *describer, n *apptree.Node) { r.showState(d, n, d.processState(n)) }

func (r *reconciler) showState(d *describer, n *apptree.Node, state aggregate.State) {
	if r.records.shown(n).State != state {
		r.display.show(n, state, d.reason(n, state))
	}
}
