package plan

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/observe/why"
	"coppice/recovery"
)

// Steps normally end one at a time, which shows which step lets which begin. That
// takes time in proportion to the square of their number, so beyond mostSingleSteps
// a whole stage ends at once.
const mostSingleSteps = 1000

// run works out one plan. It plays the cluster forward, one kind of progress at a
// time, and records a step for each thing that the planner asks for.
type run struct {
	ctx     context.Context
	cluster cluster
	log     stepLog
	plan    *api.Plan
	// err ends the run.
	err error

	// goals holds each process's last goal, to tell a new stop or start from a repeat.
	goals map[apptree.Name]recovery.Goal
	// pending holds the stops and starts that have begun, oldest first.
	pending []order
	// crashed holds the processes that are supposed to crash.
	crashed map[apptree.Name]bool
	// undecided holds what a loss of the quorum leaves down. It is nil until then.
	undecided map[apptree.Name]api.SubjectState
	paths     why.StopPaths
}

func newRun(ctx context.Context, planner *recovery.Planner, now time.Duration) *run {
	return &run{
		ctx: ctx, cluster: cluster{planner: planner, now: now, lost: map[apptree.HostName]bool{}},
		plan:  &api.Plan{Steps: []api.Step{}, Blocked: []api.SubjectState{}, Untouched: []apptree.Name{}, Notes: []string{}},
		goals: map[apptree.Name]recovery.Goal{}, crashed: map[apptree.Name]bool{}, paths: why.StopPaths{},
	}
}

// order is a stop or start that a monitor has yet to finish.
type order struct {
	recovery.Goal
	step *api.Step
}

func (r *run) note(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(r.plan.Notes, note) {
		r.plan.Notes = append(r.plan.Notes, note)
	}
}

// apply gives the planner an entry, and records the stops and starts that it
// then asks for, as steps that follow after.
func (r *run) apply(entry recovery.Entry, after *api.Step) {
	if r.err == nil && r.ctx.Err() != nil {
		r.err = errors.New("the plan takes too long to work out; try it with --offline")
	}
	def := r.cluster.def()
	goals := r.cluster.apply(entry)
	if r.cluster.def() != def {
		after = r.log.add(api.Step{Action: api.ActSwitch, Reason: "the new definition comes into force"}, after)
	}
	for _, goal := range goals {
		old := r.goals[goal.Name]
		if r.goals[goal.Name] = goal; old.Run != goal.Run || old.Incarnation != goal.Incarnation {
			r.begin(goal, old.Host, "", after)
		}
	}
}

// adoptGoals takes over the stops and starts that the cluster has under way.
func (r *run) adoptGoals() {
	for _, n := range r.cluster.def().Nodes {
		if goal, placed := r.cluster.planner.Goal(n.Name); placed {
			r.goals[n.Name] = goal
			if !goal.Run || r.cluster.state().Processes[n.Name].Stage < recovery.Ready {
				r.begin(goal, goal.Host, "under way already: ", nil)
			}
		}
	}
}

// begin records the stop or start that a goal asks for, unless no monitor would act
// on it. from is the process's previous host.
func (r *run) begin(goal recovery.Goal, from apptree.HostName, prefix string, after *api.Step) {
	if !r.cluster.state().Processes[goal.Name].Live() || !r.cluster.reachable(goal.Host) {
		return
	}
	step := api.Step{Action: api.ActStop, Name: goal.Name, Host: goal.Host, Reason: r.paths.Brief(r.cluster.planner, goal.Name)}
	switch {
	case step.Reason != "":
	case after != nil && after.Action == api.ActStart && !r.log.bulk:
		step.Reason = fmt.Sprintf("its turn comes when %s is ready", after.Name)
	case after != nil:
		step.Reason = "what comes before it is done"
	default:
		step.Reason = "nothing must start before it"
	}
	step.Reason = prefix + step.Reason
	if goal.Run {
		step.Action = api.ActStart
	}
	if goal.Run && from != goal.Host {
		step.From = from
	}
	r.pending = append(r.pending, order{goal, r.log.add(step, after)})
}

// runToRest goes on until only an operator, a returning host or a retry could change
// anything. The calls are in order of urgency, and after any progress the first is
// tried again. So the plan assumes that stops and starts are quick compared with a
// lease or a back-off.
func (r *run) runToRest() {
	for r.err == nil && r.undecided == nil &&
		(r.revokeLeases() || r.endSettling() || r.finishOrders() || r.advanceChange() || r.advanceLeases() || r.endBackOff()) {
	}
}

// finishOrders has monitors carry out the oldest order, or all of its stage.
func (r *run) finishOrders() bool {
	if len(r.pending) == 0 {
		return false
	}
	r.log.bulk = r.log.bulk || len(r.log.steps) > mostSingleSteps
	first, count := r.pending[0].step, 1
	for r.log.bulk && count < len(r.pending) && r.pending[count].step.Stage == first.Stage {
		count++
	}
	var entry recovery.Entry
	for _, order := range r.pending[:count] {
		// Skip an order that a newer goal has replaced, or whose host has been lost
		// since.
		if goal, _ := r.cluster.planner.Goal(order.Name); goal.Incarnation != order.Incarnation || goal.Run != order.Run || !r.cluster.reachable(goal.Host) {
			continue
		}
		o := r.cluster.observation(order.Name, aggregate.Up)
		if !order.Run || r.cluster.def().Processes[order.Name].Oneshot {
			o = r.cluster.observation(order.Name, aggregate.Down)
		}
		entry.Processes = append(entry.Processes, o)
	}
	r.pending = r.pending[count:]
	r.apply(entry, first)
	return true
}

// endSettling lets the short wait for further crashes pass.
func (r *run) endSettling() bool {
	due := r.cluster.now
	settling := false
	for _, recovery := range r.cluster.state().Recoveries {
		if recovery.Settling {
			due, settling = max(due, recovery.Due), true
		}
	}
	if settling {
		r.cluster.now = due
		r.apply(recovery.Entry{}, nil)
	}
	return settling
}

// endBackOff lets the first back-off pass. An untrusted process is not waited for:
// it counts as blocked.
func (r *run) endBackOff() bool {
	var first *recovery.Process
	var name apptree.Name
	for _, n := range r.cluster.def().Nodes {
		process := r.cluster.state().Processes[n.Name]
		if process != nil && process.Outcome != recovery.Distrusted && process.Budget.NotBefore != 0 &&
			(first == nil || process.Budget.NotBefore < first.Budget.NotBefore) {
			first, name = process, n.Name
		}
	}
	if first == nil {
		return false
	}
	r.log.barrier()
	wait := max(first.Budget.NotBefore-r.cluster.now, 0)
	step := r.log.add(api.Step{Action: api.ActWait, Name: name, Reason: fmt.Sprintf("it backs off for about %s after %d crashes in a row",
		wait.Round(10*time.Millisecond), first.Budget.Streak)}, nil)
	r.cluster.now += wait
	r.apply(recovery.Entry{}, step)
	return true
}
