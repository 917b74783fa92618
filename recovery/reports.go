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
	// wasReady says that it had been up, and ran says for how long.
	wasReady bool
	ran      time.Duration
}

// failedStart reports whether the end counts against the `start_retries` of a process.
func (e ending) failedStart(spec *apptree.Process) bool { return spec.StartRetries != nil && e.Unready }

// reports takes what is observed of processes, and turns a crash into a recovery. The
// stage of an incarnation only grows, so its end is judged once, however often and late it
// is reported.
type reports struct {
	layout     *layout
	records    *records
	changes    *changeSet
	display    *display
	agenda     *agenda
	incidents  *incidents
	recoveries *recoveries
	budgets    *budgets
	goals      *goals
	watchdogs  *watchdogs
}

func (r *reports) isNews(o Observation) bool {
	process := r.records.processNamed(o.Name)
	return process != nil && process.Incarnation == o.Incarnation && process.Host == o.Host &&
		(o.stage() > process.Stage || r.lengthensStop(o, process))
}

func (r *reports) lengthensStop(o Observation, process *Process) bool {
	return o.StopTimeout > process.StopTimeout && process.Live() && r.records.follows(ServiceRules)
}

func (r *reports) observe(o Observation) {
	if !r.isNews(o) {
		return
	}
	n := r.layout.node(o.Name)
	process := r.records.process(n)
	if r.lengthensStop(o, process) {
		process.StopTimeout = o.StopTimeout
		r.watchdogs.grantReprieve(n)
	}
	was := process.Stage
	if o.stage() <= was {
		return
	}
	process.Stage = o.stage()
	if o.PID != 0 {
		process.PID = o.PID
	}
	r.agenda.touch(n)
	if len(n.Process.Checks) > 0 {
		r.changes.goalChanged(n.Name)
	}
	switch {
	case process.Stage == Ready:
		process.ReadyAt = r.records.now()
	case process.Stage >= Ended && was < Ended:
		end := ending{Observation: o}
		if was == Ready {
			end.wasReady, end.ran = true, r.records.now()-process.ReadyAt
		}
		r.budgets.creditRun(n, end)
		r.ended(n, end)
	case o.State == aggregate.Crashed && !o.Blameless && process.Outcome != Unremarkable:
		process.Evidence = cmp.Or(o.Reason, process.Evidence) // a later report adds the exit status and the last output
		if incident := r.incidents.ownCrash(n); incident != nil && incident.Event.Incarnation == o.Incarnation && !incident.Blameless {
			incident.Event.Reason = process.Evidence
		}
	}
	if process.Stage == Gone {
		process.PID = 0
	}
}

// ended tells a crash from a stop that was wanted, and from a normal end.
func (r *reports) ended(n *apptree.Node, o ending) {
	process, spec := r.records.process(n), n.Process
	clean := o.State != aggregate.Crashed
	o.Reason = cmp.Or(o.Reason, "it ended")
	mayEnd := spec.Oneshot || spec.Restart != apptree.RestartAlways
	switch {
	case r.records.keptStopped(process), (clean || o.Unsure) && process.Stopping, clean && mayEnd && r.recoveries.covering(n) != nil:
		// It was to stop anyway.
	case clean && mayEnd && !o.failedStart(spec):
		process.Outcome, process.Evidence, process.Cause = Finished, o.Reason, ""
		process.resetBudget()
		r.goals.orderStop(n) // whatever it left behind
	default:
		r.crashed(n, o)
	}
}

// crashed records a crash, and begins its recovery unless the process is paused.
func (r *reports) crashed(n *apptree.Node, o ending) {
	process := r.records.process(n)
	process.Outcome, process.Evidence = Failed, o.Reason
	incident := r.incidents.noteCrash(n, o.Observation)
	r.display.show(n, aggregate.Crashed, o.Reason)
	if process.Paused {
		process.Unrecovered = true
		return
	}
	r.incidents.during(incident, func() { r.recoverFrom(n, o) })
}

// recoverFrom follows a crash up the unbroken R-rec edges, and begins the recovery of the
// highest application that it reaches.
func (r *reports) recoverFrom(n *apptree.Node, o ending) {
	process, root := r.records.process(n), n.CrashRoot()
	for app := n; app != root; {
		app = app.Parent
		if recovery := r.recoveries.covering(app); recovery == nil || recovery.Settling {
			r.display.show(app, aggregate.Crashed, fmt.Sprintf("%s crashed", n.Name))
		}
	}
	roots := []*apptree.Node{root}
	switch {
	case o.Blameless:
	case n.Process.Restart == apptree.RestartNever && !o.failedStart(n.Process):
		process.Outcome = Abandoned
	case r.budgets.charge(n, o):
		roots = append(roots, r.layout.group(n)...)
	}
	r.recoveries.begin(roots, Recovery{Cause: fmt.Sprintf("%s crashed", n.Name), Crashed: n.Name, Settling: true, Tree: n.Top().Name})
}

// loseHost counts a host's movable processes, and perhaps its pinned ones, as crashed
// through no fault of their own.
func (r *reports) loseHost(host apptree.HostName, pinnedToo bool, o Observation) {
	for _, n := range r.layout.runnableOn(host) {
		if process := r.records.process(n); pinnedToo || process.Epoch != 0 {
			o.Name, o.Host, o.Incarnation = n.Name, host, process.Incarnation
			o.State, o.Blameless, o.Witness = aggregate.Crashed, true, TheDeciders
			r.observe(o)
		}
	}
}
