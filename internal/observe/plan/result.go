package plan

import (
	"maps"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
)

// conclude injects the supposed faults, runs until nothing more happens, and
// completes the plan.
func (r *run) conclude(suppose api.Supposition) (*api.Plan, error) {
	if r.plan.Refusal == "" && r.err == nil {
		if err := r.injectFaults(suppose); err != nil {
			return nil, err
		}
		r.runToRest()
	}
	if r.err != nil {
		return nil, r.err
	}
	if r.plan.Refusal == "" {
		r.plan.Steps = append(r.plan.Steps, r.log.steps...)
	}
	touched := r.log.names()
	maps.Copy(touched, r.crashed)
	r.plan.Cluster = r.cluster.def().Cluster.Name
	r.markContested(touched)
	r.listBlockedAndUntouched(touched)
	return r.plan, nil
}

// listBlockedAndUntouched lists what is left blocked, and what no step has touched.
func (r *run) listBlockedAndUntouched(touched map[apptree.Name]bool) {
	for _, d := range r.cluster.planner.Describe() {
		name := d.Node.Name
		left, undecided := r.undecided[name]
		switch {
		case d.Node.Process == nil:
		case undecided:
			r.plan.Blocked = append(r.plan.Blocked, left)
		case !d.AsWanted && r.plan.Refusal == "" && (d.State != aggregate.Up || d.Blocked):
			r.plan.Blocked = append(r.plan.Blocked, api.SubjectState{
				Kind: "process", Name: string(name), State: d.State, Host: r.cluster.state().Processes[name].Host, Reason: d.Reason,
			})
		case !touched[name] || r.plan.Refusal != "":
			r.plan.Untouched = append(r.plan.Untouched, name)
		}
	}
}

// markContested marks the starts whose host is only a guess. When processes that
// must be kept apart are placed together, the first to start chooses first.
func (r *run) markContested(touched map[apptree.Name]bool) {
	def := r.cluster.def()
	unplaced := func(name apptree.Name) bool {
		return def.Processes[name].Movable() && (touched[name] || !r.cluster.state().Processes[name].Live())
	}
	for i, step := range r.plan.Steps {
		if spec := def.Processes[step.Name]; step.Action == api.ActStart && spec != nil && spec.Movable() && slices.ContainsFunc(spec.Apart, unplaced) {
			r.plan.Steps[i].Contested = true
			r.note("Some processes that are kept apart are placed anew together. Which gets which host may depend on which starts first.")
		}
	}
}
