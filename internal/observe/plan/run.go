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

// Steps end one at a time, which shows what each lets begin. That takes time in
// proportion to the square of their number, so from here on a stage ends at once.
const mostSingleSteps = 1000

// run is a planner with its imaginary cluster.
type run struct {
	ctx     context.Context
	planner *recovery.Planner
	now     time.Duration
	plan    *api.Plan
	// err ends the run.
	err error

	// pending holds the stops and starts that have begun, oldest first.
	pending []order
	goals   map[apptree.Name]recovery.Goal
	inBulk  bool
	// floor is the stage after which a step begins that no other lets begin.
	floor   int
	lost    map[apptree.HostName]bool
	touched map[apptree.Name]bool
	// undecided holds what a loss of the quorum leaves down. It is nil until then.
	undecided map[apptree.Name]api.SubjectState
	spreads   why.Spreads
}

type order struct {
	recovery.Goal
	step *api.Step
}

func newRun(ctx context.Context, planner *recovery.Planner, now time.Duration) *run {
	return &run{
		ctx: ctx, planner: planner, now: now,
		plan:  &api.Plan{Steps: []api.Step{}, Blocked: []api.SubjectState{}, Untouched: []apptree.Name{}, Notes: []string{}},
		goals: map[apptree.Name]recovery.Goal{}, lost: map[apptree.HostName]bool{}, touched: map[apptree.Name]bool{}, spreads: why.Spreads{},
	}
}

func (r *run) note(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(r.plan.Notes, note) {
		r.plan.Notes = append(r.plan.Notes, note)
	}
}

// add writes down a step, which the end of another may have let begin.
func (r *run) add(step api.Step, after *api.Step) *api.Step {
	step.Number, step.Stage = len(r.plan.Steps)+1, r.floor+1
	if after != nil {
		step.Stage, step.After = max(step.Stage, after.Stage+1), after.Number
		if r.inBulk {
			step.After = 0
		}
	}
	if step.Name != "" {
		r.touched[step.Name] = true
	}
	r.plan.Steps = append(r.plan.Steps, step)
	return &step
}

func (r *run) lastStage() (last int) {
	for _, step := range r.plan.Steps {
		last = max(last, step.Stage)
	}
	return last
}

// apply gives the planner an entry, and writes down the orders that follow.
func (r *run) apply(entry recovery.Entry, after *api.Step) {
	if r.err == nil && r.ctx.Err() != nil {
		r.err = errors.New("the plan takes too long to work out; try it with --offline")
	}
	def := r.planner.Definition()
	entry.Time = r.now
	result := r.planner.Apply(r.planner.State().Index+1, entry)
	if r.planner.Definition() != def {
		after = r.add(api.Step{Action: api.ActSwitch, Reason: "the new definition comes into force"}, after)
	}
	// The definition's order, and for stops the reverse, reads better than that of names.
	place := func(goal recovery.Goal) int {
		position := r.planner.Definition().Node(goal.Name).Position + 1
		if goal.Run {
			return position
		}
		return -position
	}
	slices.SortFunc(result.Goals, func(a, b recovery.Goal) int { return place(a) - place(b) })
	for _, goal := range result.Goals {
		old := r.goals[goal.Name]
		if r.goals[goal.Name] = goal; old.Run != goal.Run || old.Incarnation != goal.Incarnation {
			r.begin(goal, old.Host, "", after)
		}
	}
}

// adoptGoals takes over the stops and starts that the cluster has under way.
func (r *run) adoptGoals() {
	for _, n := range r.planner.Definition().Nodes {
		if goal, placed := r.planner.Goal(n.Name); placed {
			r.goals[n.Name] = goal
			if !goal.Run || r.planner.State().Processes[n.Name].Stage < recovery.Ready {
				r.begin(goal, goal.Host, "under way already: ", nil)
			}
		}
	}
}

func (r *run) begin(goal recovery.Goal, from apptree.HostName, prefix string, after *api.Step) {
	if !r.planner.State().Processes[goal.Name].Live() || !r.reachable(goal.Host) {
		return
	}
	step := api.Step{Action: api.ActStop, Name: goal.Name, Host: goal.Host, Reason: r.spreads.Brief(r.planner, goal.Name)}
	switch {
	case step.Reason != "":
	case after != nil && after.Action == api.ActStart && !r.inBulk:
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
	r.pending = append(r.pending, order{goal, r.add(step, after)})
}

func (r *run) reachable(host apptree.HostName) bool {
	record := r.planner.State().Hosts[host]
	return !r.lost[host] && record != nil && record.State == aggregate.Up
}

// runToRest goes on until only an operator, a host or a retry could change anything.
func (r *run) runToRest() {
	for r.err == nil && r.undecided == nil &&
		(r.revokeLeases() || r.endSettling() || r.endOrders() || r.advanceChange() || r.advanceLeases() || r.endWait()) {
	}
}

func (r *run) observation(name apptree.Name, state aggregate.State) recovery.Observation {
	goal, _ := r.planner.Goal(name)
	return recovery.Observation{Name: name, Host: goal.Host, Incarnation: goal.Incarnation, State: state, Gone: state != aggregate.Up}
}

// endOrders has monitors carry out the oldest order, or all of its stage.
func (r *run) endOrders() bool {
	if len(r.pending) == 0 {
		return false
	}
	r.inBulk = r.inBulk || len(r.plan.Steps) > mostSingleSteps
	first, count := r.pending[0].step, 1
	for r.inBulk && count < len(r.pending) && r.pending[count].step.Stage == first.Stage {
		count++
	}
	var entry recovery.Entry
	for _, order := range r.pending[:count] {
		// A start that a stop has overtaken ends with that.
		if goal, _ := r.planner.Goal(order.Name); goal.Incarnation != order.Incarnation || goal.Run != order.Run || !r.reachable(goal.Host) {
			continue
		}
		o := r.observation(order.Name, aggregate.Up)
		if !order.Run || r.planner.Definition().Processes[order.Name].Oneshot {
			o = r.observation(order.Name, aggregate.Down)
		}
		entry.Processes = append(entry.Processes, o)
	}
	r.pending = r.pending[count:]
	r.apply(entry, first)
	return true
}

// endSettling lets the short wait for further crashes pass.
func (r *run) endSettling() bool {
	due := r.now
	settling := false
	for _, recovery := range r.planner.State().Recoveries {
		if recovery.Settling {
			due, settling = max(due, recovery.Due), true
		}
	}
	if settling {
		r.now = due
		r.apply(recovery.Entry{}, nil)
	}
	return settling
}

// endWait lets the first back-off pass. An untrusted process is not waited for:
// it counts as blocked.
func (r *run) endWait() bool {
	var first *recovery.Process
	var name apptree.Name
	for _, n := range r.planner.Definition().Nodes {
		process := r.planner.State().Processes[n.Name]
		if process != nil && process.Outcome != recovery.Distrusted && process.Budget.NotBefore != 0 &&
			(first == nil || process.Budget.NotBefore < first.Budget.NotBefore) {
			first, name = process, n.Name
		}
	}
	if first == nil {
		return false
	}
	r.floor = r.lastStage()
	wait := max(first.Budget.NotBefore-r.now, 0)
	step := r.add(api.Step{Action: api.ActWait, Name: name, Reason: fmt.Sprintf("it backs off for about %s after %d crashes in a row",
		wait.Round(10*time.Millisecond), first.Budget.Streak)}, nil)
	r.now += wait
	r.apply(recovery.Entry{}, step)
	return true
}
