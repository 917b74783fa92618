// Package plan predicts what a cluster would do. It runs the real planner on a
// copy of its state, with imaginary monitors and deciders that do as they are
// told, and writes down the orders that it gives.
package plan

import (
	"context"
	"fmt"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Snapshot is a copy of a planner's state, and the cluster time at which it was taken.
type Snapshot struct {
	state []byte
	now   time.Duration
}

// Take copies a planner's state. It is quick, and the rest may run elsewhere.
func Take(planner *recovery.Planner, now time.Duration) Snapshot {
	state := *planner.State()
	state.Events, state.Receipts, state.History = nil, nil, aggregate.NewHistory[apptree.Name](1)
	return Snapshot{wire.Encode(&state), max(now, state.Time)}
}

// Live plans from a running cluster. A name that is not defined, or a crash of
// what does not run, is an *api.Error.
func Live(ctx context.Context, snapshot Snapshot, suppose api.Supposition) (*api.Plan, error) {
	state, err := wire.Decode[*recovery.State](snapshot.state)
	if err != nil {
		return nil, err
	}
	planner, err := recovery.Restore(state)
	if err != nil {
		return nil, err
	}
	r := newRun(ctx, planner, snapshot.now)
	r.plan.Live, r.plan.Index = true, state.Index
	r.adoptGoals()
	if suppose.Source != "" {
		r.redefine(suppose.Source)
	}
	return r.conclude(suppose)
}

// Offline plans with no cluster: the first start of def or, if anything is to
// crash or be lost, what follows from that once all has long been up.
func Offline(ctx context.Context, def *apptree.Definition, suppose api.Supposition) (*api.Plan, error) {
	var founders []recovery.Founder
	first := recovery.Entry{Rules: recovery.NewestRules()}
	for _, name := range def.Cluster.Deciders {
		founders = append(founders, recovery.Founder{Name: name, Store: "imaginary"})
		first.Deciders = append(first.Deciders, recovery.DeciderView{Name: name, State: aggregate.Up})
	}
	r := newRun(ctx, recovery.New(def, founders), 0)
	for _, name := range def.HostOrder {
		first.Hosts = append(first.Hosts, r.healthy(name))
	}
	r.apply(first, nil)
	if len(suppose.Crash)+len(suppose.Lose) == 0 {
		return r.conclude(suppose)
	}
	r.inBulk = true
	r.runToRest()
	if r.err != nil {
		return nil, r.err
	}
	const longEnoughToBeStable = 365 * 24 * time.Hour
	plan, err := Live(ctx, Take(r.planner, r.now+longEnoughToBeStable), api.Supposition{Crash: suppose.Crash, Lose: suppose.Lose})
	if err == nil {
		plan.Live, plan.Index = false, 0
	}
	return plan, err
}

func (r *run) conclude(suppose api.Supposition) (*api.Plan, error) {
	if r.plan.Refusal == "" && r.err == nil {
		if err := r.befall(suppose); err != nil {
			return nil, err
		}
		r.runToRest()
	}
	if r.err != nil {
		return nil, r.err
	}
	if r.plan.Refusal != "" {
		r.plan.Steps = []api.Step{}
	}
	r.plan.Cluster = r.planner.Definition().Cluster.Name
	r.markContested()
	r.sortOutRest()
	return r.plan, nil
}

// befall brings about the supposed crashes and losses.
func (r *run) befall(suppose api.Supposition) error {
	var entry recovery.Entry
	for _, name := range suppose.Lose {
		host, err := r.planner.LookupHost(name)
		if err != nil {
			return &api.Error{Failure: api.NoSuchName, Message: r.misnamedHost(name, err)}
		}
		if !r.lost[name] {
			r.lost[name] = true
			entry.Hosts = append(entry.Hosts, recovery.HostView{Name: name, State: aggregate.Crashed, Lease: host.View, Run: host.Run})
			entry.Deciders = append(entry.Deciders, recovery.DeciderView{Name: name, State: aggregate.Crashed})
		}
	}
	for _, name := range suppose.Crash {
		crashes, err := r.crashesOf(name)
		if err != nil {
			return err
		}
		entry.Processes = append(entry.Processes, crashes...)
	}
	if len(suppose.Lose) > 0 && !r.keepsQuorum() {
		r.loseQuorum(entry.Processes)
	} else if !entry.Empty() {
		r.apply(entry, nil)
	}
	return nil
}

func (r *run) misnamedHost(name apptree.HostName, err error) string {
	if r.planner.Definition().Node(apptree.Name(name)) != nil {
		return fmt.Sprintf("%s is not a host; for an application or process, write --crash %s", name, name)
	}
	return err.Error()
}

// crashesOf returns a crash of each process that runs at or below the name.
func (r *run) crashesOf(name apptree.Name) (crashes []recovery.Observation, _ error) {
	n, err := r.planner.Lookup(name)
	if err != nil {
		if r.planner.Definition().Hosts[apptree.HostName(name)] != nil {
			err = fmt.Errorf("%s is a host; write --lose %s", name, name)
		}
		return nil, &api.Error{Failure: api.NoSuchName, Message: err.Error()}
	}
	runs := false
	for member := range n.Processes() {
		process := r.planner.State().Processes[member.Name]
		if runs = runs || process.Stage < recovery.Ended; process.Stage < recovery.Ended && r.reachable(process.Host) {
			crash := r.observation(member.Name, aggregate.Crashed)
			crash.Reason, r.touched[member.Name] = "it is supposed to crash", true
			crashes = append(crashes, crash)
		}
	}
	if !runs {
		return nil, &api.Error{Failure: api.Refused, Message: fmt.Sprintf("%s does not run, so it cannot crash: %s", name, r.planner.Describe()[n.Position].Reason)}
	}
	return crashes, nil
}

func (r *run) keepsQuorum() bool {
	state, voting := r.planner.State(), 0
	for _, name := range state.Members {
		if decider := state.Deciders[name]; !r.lost[name] && decider.State != aggregate.Crashed && decider.State != aggregate.Untrusted {
			voting++
		}
	}
	return 2*voting > len(state.Members)
}

// loseQuorum plans what monitors do by themselves, since nothing is decided any more.
func (r *run) loseQuorum(crashes []recovery.Observation) {
	r.note("The deciders lose their majority, so nothing is restarted or moved until it is back. Pinned processes on the other hosts go on running.")
	r.undecided, r.pending = map[apptree.Name]api.SubjectState{}, nil
	def, floor := r.planner.Definition(), r.lastStage()
	last := map[apptree.HostName]*api.Step{}
	for _, name := range slices.Backward(def.StartOrder()) {
		process := r.planner.State().Processes[name]
		if process == nil || !process.Live() {
			continue
		}
		left := api.SubjectState{Kind: "process", Name: string(name), State: aggregate.Down, Host: process.Host}
		switch {
		case r.lost[process.Host]:
			left.State, left.Reason = aggregate.Unknown, fmt.Sprintf("host %s is lost, and there is no quorum to recover it", process.Host)
		case slices.ContainsFunc(crashes, func(o recovery.Observation) bool { return o.Name == name }):
			left.State, left.Reason = aggregate.Crashed, "there is no quorum to restart it"
		case process.Epoch != 0:
			left.Reason, r.floor = "it is movable, and there is no quorum to grant a lease", floor
			last[process.Host] = r.add(api.Step{Action: api.ActStop, Name: name, Host: process.Host,
				Reason: "its host's lease cannot be renewed, so its monitor stops it"}, last[process.Host])
		default:
			continue
		}
		r.undecided[name] = left
	}
}

// sortOutRest lists what is left blocked, and what no step has touched.
func (r *run) sortOutRest() {
	for _, d := range r.planner.Describe() {
		name := d.Node.Name
		left, undecided := r.undecided[name]
		switch {
		case d.Node.Process == nil:
		case undecided:
			r.plan.Blocked = append(r.plan.Blocked, left)
		case !d.AsWanted && r.plan.Refusal == "" && (d.State != aggregate.Up || d.Blocked):
			r.plan.Blocked = append(r.plan.Blocked, api.SubjectState{
				Kind: "process", Name: string(name), State: d.State, Host: r.planner.State().Processes[name].Host, Reason: d.Reason,
			})
		case !r.touched[name] || r.plan.Refusal != "":
			r.plan.Untouched = append(r.plan.Untouched, name)
		}
	}
}

// markContested marks the starts whose host may go to a rival that is quicker.
func (r *run) markContested() {
	def := r.planner.Definition()
	unplaced := func(name apptree.Name) bool {
		return def.Processes[name].Movable() && (r.touched[name] || !r.planner.State().Processes[name].Live())
	}
	for i, step := range r.plan.Steps {
		if spec := def.Processes[step.Name]; step.Action == api.ActStart && spec != nil && spec.Movable() && slices.ContainsFunc(spec.Apart, unplaced) {
			r.plan.Steps[i].Contested = true
			r.note("Some processes that are kept apart are placed anew together. Which gets which host may depend on which starts first.")
		}
	}
}
