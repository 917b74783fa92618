package recovery

import (
	"cmp"
	"fmt"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// ending is how an incarnation came to its end.
type ending struct {
	Observation
	// wasReady says that it got as far as being up, and ran for how long it was.
	wasReady bool
	ran      time.Duration
}

func (p *Planner) observe(o Observation) {
	if !p.IsNews(o) {
		return
	}
	n := p.layout.node(o.Name)
	process := p.records.process(n)
	was := process.Stage
	process.Stage = o.stage()
	if o.PID != 0 {
		process.PID = o.PID
	}
	p.agenda.touch(n)
	if len(n.Process.Checks) > 0 {
		p.changes.goalChanged(n.Name)
	}
	switch {
	case process.Stage == Ready:
		process.ReadyAt = p.state.Time
	case process.Stage >= Ended && was < Ended:
		end := ending{Observation: o}
		if was == Ready {
			end.wasReady, end.ran = true, p.state.Time-process.ReadyAt
		}
		p.budgets.creditRun(n, end)
		p.ended(n, end)
	case o.State == aggregate.Crashed && !o.Blameless && process.Outcome != Unremarkable:
		process.Evidence = cmp.Or(o.Reason, process.Evidence) // now with its exit and last output
		if incident := p.incidents.ownCrash(n); incident != nil && incident.Event.Incarnation == o.Incarnation && !incident.Blameless {
			incident.Event.Reason = process.Evidence
		}
	}
	if process.Stage == Gone {
		process.PID = 0
	}
}

// ended judges the end of an incarnation.
func (p *Planner) ended(n *apptree.Node, o ending) {
	process, spec := p.records.process(n), n.Process
	clean := o.State != aggregate.Crashed
	o.Reason = cmp.Or(o.Reason, "it ended")
	mayEnd := spec.Oneshot || spec.Restart != apptree.RestartAlways
	switch {
	case p.records.keptStopped(process), (clean || o.Unsure) && process.Stopping, clean && mayEnd && p.recoveries.covering(n) != nil:
		// It was to stop anyway.
	case clean && mayEnd:
		process.Outcome, process.Evidence, process.Cause = Finished, o.Reason, ""
		process.resetBudget()
		p.orderStop(n) // whatever it left behind
	default:
		p.crashed(n, o)
	}
}

func (p *Planner) crashed(n *apptree.Node, o ending) {
	process := p.records.process(n)
	process.Outcome, process.Evidence = Failed, o.Reason
	incident := p.incidents.noteCrash(n, o.Observation)
	p.display.show(n, aggregate.Crashed, o.Reason)
	if process.Paused {
		process.Unrecovered = true
		return
	}
	p.incidents.during(incident, func() { p.climb(n, o) })
}

// climb lets a crash climb the unbroken R-rec edges, and begins the recovery
// of the highest application that it reaches.
func (p *Planner) climb(n *apptree.Node, o ending) {
	process, root := p.records.process(n), n.CrashRoot()
	for app := n; app != root; {
		app = app.Parent
		if recovery := p.recoveries.covering(app); recovery == nil || recovery.Settling {
			p.display.show(app, aggregate.Crashed, fmt.Sprintf("%s crashed", n.Name))
		}
	}
	roots := []*apptree.Node{root}
	switch {
	case o.Blameless:
	case n.Process.Restart == apptree.RestartNever:
		process.Outcome = Abandoned
	case p.budgets.charge(n, o):
		roots = append(roots, p.layout.group(n)...)
	}
	p.recoveries.begin(roots, Recovery{Cause: fmt.Sprintf("%s crashed", n.Name), Crashed: n.Name, Settling: true, Tree: n.Top().Name})
}
