package plan

import (
	"fmt"
	"strings"

	"coppice/internal/core/api"
	"coppice/recovery"
)

// redefine applies a definition, and runs until that has had all its effects.
func (r *run) redefine(source string) {
	const id = "plan"
	r.apply(recovery.Entry{Commands: []recovery.Command{{ID: id, Verb: recovery.Define, Source: source}}}, nil)
	if receipt, _ := r.cluster.planner.Receipt(id); receipt.Refusal == "" {
		r.runToRest()
	}
	receipt, _ := r.cluster.planner.Receipt(id)
	r.plan.Refusal = receipt.Refusal
	r.log.barrier()
}

// advanceChange has the hosts vote on the next definition, or else adds or removes
// one of its deciders. It reports whether there was anything to do.
func (r *run) advanceChange() bool {
	next := r.cluster.state().Next
	if next != nil && next.Phase == recovery.Voting {
		r.vote(next)
		return true
	}
	change, ok := r.cluster.planner.NextSeat()
	if !ok {
		return false
	}
	step := api.Step{Action: api.ActRemoveDecider, Host: change.Host, Reason: "the new definition does not have this decider"}
	if !change.Remove {
		step.Action, step.Reason, change.Store = api.ActAddDecider, "the new definition has this decider", "imaginary"
		r.note("Decider %s is taken to be running by then, with an empty store.", change.Host)
	}
	r.log.barrier()
	r.apply(recovery.Entry{Seat: &change}, r.log.add(step, nil))
	return true
}

func (r *run) vote(next *recovery.Change) {
	entry := recovery.Entry{Ballot: &recovery.Ballot{Index: next.Index}}
	for _, name := range r.cluster.planner.HostNames() {
		if r.cluster.def().Hosts[name] == nil && !r.cluster.lost[name] {
			entry.Hosts = append(entry.Hosts, r.cluster.healthy(name))
			r.note("The monitor of the new host %s is taken to be running by then.", name)
		}
	}
	var silent []string
	r.log.barrier()
	for _, name := range next.Voters {
		if !r.cluster.reachable(name) && r.cluster.def().Hosts[name] != nil {
			silent = append(silent, fmt.Sprintf("the monitor on %s is not heard, and so would not vote", name))
		}
		r.log.add(api.Step{Action: api.ActVote, Host: name, Reason: "the change touches it, so it checks that it can run its part"}, nil)
		r.note("Each host is taken to vote yes. One that lacks a program, user, folder, unit or agent would refuse, and then nothing changes.")
	}
	entry.Ballot.Refusal = strings.Join(silent, "; ")
	r.log.barrier()
	r.apply(entry, nil)
}
