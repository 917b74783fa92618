package plan

import (
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// injectFaults brings about the supposed crashes and losses.
func (r *run) injectFaults(suppose api.Supposition) error {
	entry, err := r.cluster.lose(suppose.Lose)
	if err != nil {
		return err
	}
	for _, name := range suppose.Crash {
		crashes, err := r.cluster.crashesOf(name)
		if err != nil {
			return err
		}
		for _, crash := range crashes {
			r.crashed[crash.Name] = true
		}
		entry.Processes = append(entry.Processes, crashes...)
	}
	if len(suppose.Lose) > 0 && !r.cluster.keepsQuorum() {
		r.loseQuorum(entry.Processes)
	} else if !entry.Empty() {
		r.apply(entry, nil)
	}
	return nil
}

// loseQuorum plans what the monitors do by themselves once nothing can be decided:
// each stops its movable processes, one after the other, as its lease ends.
func (r *run) loseQuorum(crashes []recovery.Observation) {
	r.note("The deciders lose their majority, so nothing is restarted or moved until it is back. Pinned processes on the other hosts go on running.")
	r.undecided, r.pending = map[apptree.Name]api.SubjectState{}, nil
	def := r.cluster.def()
	r.log.barrier()
	last := map[apptree.HostName]*api.Step{}
	for _, name := range slices.Backward(def.StartOrder()) {
		process := r.cluster.state().Processes[name]
		if process == nil || !process.Live() {
			continue
		}
		left := api.SubjectState{Kind: "process", Name: string(name), State: aggregate.Down, Host: process.Host}
		switch {
		case r.cluster.lost[process.Host]:
			left.State, left.Reason = aggregate.Unknown, fmt.Sprintf("host %s is lost, and there is no quorum to recover it", process.Host)
		case slices.ContainsFunc(crashes, func(o recovery.Observation) bool { return o.Name == name }):
			left.State, left.Reason = aggregate.Crashed, "there is no quorum to restart it"
		case process.Epoch != 0:
			left.Reason = "it is movable, and there is no quorum to grant a lease"
			last[process.Host] = r.log.add(api.Step{Action: api.ActStop, Name: name, Host: process.Host,
				Reason: "its host's lease cannot be renewed, so its monitor stops it"}, last[process.Host])
		default:
			continue
		}
		r.undecided[name] = left
	}
}
