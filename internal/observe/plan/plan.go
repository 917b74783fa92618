// Package plan predicts what a cluster would do, for `coppice plan`.
//
// It has no recovery rules of its own. It runs the real planner on a copy of its
// state, with imaginary monitors and deciders that do as they are told, and records
// the stops, starts and fencing that the planner asks for. The running cluster is
// never touched.
//
// A decider calls Take and Live, and package cli calls Offline.
package plan

import (
	"context"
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

// Take copies a planner's state, without its events. It is quick enough for the
// decider's loop, and Live can then run on another goroutine.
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

// Offline plans without a cluster. If nothing is supposed to crash or be lost, it
// plans the first start of def. Otherwise it plans what those faults would cause
// after everything has been up for a long time.
func Offline(ctx context.Context, def *apptree.Definition, suppose api.Supposition) (*api.Plan, error) {
	var founders []recovery.Founder
	first := recovery.Entry{Rules: recovery.NewestRules()}
	for _, name := range def.Cluster.Deciders {
		founders = append(founders, recovery.Founder{Name: name, Store: "imaginary"})
		first.Deciders = append(first.Deciders, recovery.DeciderView{Name: name, State: aggregate.Up})
	}
	r := newRun(ctx, recovery.New(def, founders), 0)
	for _, name := range def.HostOrder {
		first.Hosts = append(first.Hosts, r.cluster.healthy(name))
	}
	r.apply(first, nil)
	if len(suppose.Crash)+len(suppose.Lose) == 0 {
		return r.conclude(suppose)
	}
	r.log.bulk = true
	r.runToRest()
	if r.err != nil {
		return nil, r.err
	}
	const longEnoughToBeStable = 365 * 24 * time.Hour
	plan, err := Live(ctx, Take(r.cluster.planner, r.cluster.now+longEnoughToBeStable), api.Supposition{Crash: suppose.Crash, Lose: suppose.Lose})
	if err == nil {
		plan.Live, plan.Index = false, 0
	}
	return plan, err
}
