package plan

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/lease"
	"coppice/recovery"
)

// healthy is the view of a host that is heard, and has its lease.
func (r *run) healthy(name apptree.HostName) recovery.HostView {
	host := r.planner.State().Hosts[name]
	return recovery.HostView{Name: name, State: aggregate.Up, Run: host.Run, Lease: recovery.LeaseView{Holds: host.Epoch, Leaving: host.View.Leaving}}
}

func (r *run) leaseEvent(step recovery.LeaseStep, name apptree.HostName) recovery.LeaseEvent {
	event := recovery.LeaseEvent{Step: step, Host: name, Epoch: r.planner.State().Hosts[name].Epoch}
	if call := r.planner.State().Hosts[name].Call; call != nil {
		event.By, event.Call = call.By, call.Number
	}
	return event
}

// revokeLeases revokes those of the hosts that are not heard, where something waits for that.
func (r *run) revokeLeases() bool {
	var entry recovery.Entry
	var step *api.Step
	for _, name := range r.planner.Definition().HostOrder {
		if event := r.leaseEvent(recovery.Revoke, name); r.planner.State().Hosts[name].State == aggregate.Crashed && r.planner.Takes(event) {
			entry.Leases = append(entry.Leases, event)
			step = r.add(api.Step{Action: api.ActRevoke, Host: name,
				Reason: fmt.Sprintf("it has not renewed its lease for %s, so its movable processes count as crashed", r.planner.Definition().Cluster.Lease)}, nil)
		}
	}
	if step != nil {
		r.floor = step.Stage
		r.apply(entry, nil)
	}
	return step != nil
}

// advanceLeases takes each host whose lease is in doubt one step further.
func (r *run) advanceLeases() bool {
	var entry recovery.Entry
	r.floor = r.lastStage()
	due := r.now
	for _, name := range r.planner.Unsettled() {
		if r.planner.Definition().Hosts[name] != nil {
			due = max(due, r.advanceLease(name, &entry))
		}
	}
	if entry.Empty() && due == r.now {
		return false
	}
	r.now, r.floor = due, r.lastStage()
	r.apply(entry, nil)
	return true
}

// advanceLease adds a host's next step to the entry, or returns when that is due.
func (r *run) advanceLease(name apptree.HostName, entry *recovery.Entry) (due time.Duration) {
	def := r.planner.Definition()
	host, spec := r.planner.State().Hosts[name], def.Hosts[name]
	takes := func(step recovery.LeaseStep) bool {
		event := r.leaseEvent(step, name)
		if r.planner.Takes(event) {
			entry.Leases = append(entry.Leases, event)
		}
		return r.planner.Takes(event)
	}
	wait := func(format string, args ...any) {
		r.add(api.Step{Action: api.ActWait, Host: name, Reason: fmt.Sprintf(format, args...)}, nil)
	}
	switch {
	case r.reachable(name) && host.Lease == recovery.Granted:
		entry.Hosts = append(entry.Hosts, r.healthy(name))
	case r.reachable(name) && host.View.Cleared != host.Epoch && !r.planner.RunsMovable(name):
		view := r.healthy(name)
		view.Lease.Holds, view.Lease.Lapsed, view.Lease.Cleared = 0, host.Epoch, host.Epoch
		entry.Hosts = append(entry.Hosts, view)
	case r.reachable(name) && host.View.Lapsed == host.Epoch && r.planner.RunsMovable(name):
		r.endUnleased(name, entry)
	case takes(recovery.Expire):
		wait("until its lease is surely over, %s after its last renewal", lease.Timing(def.Cluster.Lease).Outlast().Round(time.Millisecond))
	case takes(recovery.FenceSucceeded):
		r.add(api.Step{Action: api.ActFence, Host: name, Reason: "its fence agent cuts its power, so that no copy can be left"}, nil)
		r.note("The fence agent of %s is taken to succeed. Until it does, nothing starts in place of that host's processes.", name)
		if host.FenceError != "" {
			r.note("The fence agent of %s has failed so far: %s", name, host.FenceError)
		}
		if host.State == aggregate.Up {
			entry.Hosts = append(entry.Hosts, recovery.HostView{Name: name, State: aggregate.Crashed, Lease: host.View, Run: host.Run})
		}
	case takes(recovery.CallFence):
	case host.Lease == recovery.Expired && host.Due != 0:
		if spec.Fence == nil {
			wait("for its watchdog to reset it, %s more", max(host.Due-r.now, 0).Round(time.Millisecond))
		}
		return max(host.Due, r.now+1)
	case host.StopBy != 0:
		return max(host.StopBy, r.now+1)
	}
	return 0
}

// endUnleased has a monitor whose lease has lapsed end the movable processes that
// no goal stops, such as paused ones.
func (r *run) endUnleased(host apptree.HostName, entry *recovery.Entry) {
	for _, n := range slices.Backward(r.planner.Definition().Nodes) {
		if process := r.planner.State().Processes[n.Name]; process != nil && process.Live() && process.Host == host && process.Epoch != 0 {
			r.add(api.Step{Action: api.ActStop, Name: n.Name, Host: host, Reason: "its host's lease has lapsed, so its monitor stops it"}, nil)
			entry.Processes = append(entry.Processes, r.observation(n.Name, aggregate.Down))
		}
	}
}

// redefine applies a definition, and runs until that has had all its effects.
func (r *run) redefine(source string) {
	const id = "plan"
	r.apply(recovery.Entry{Commands: []recovery.Command{{ID: id, Verb: recovery.Define, Source: source}}}, nil)
	if receipt, _ := r.planner.Receipt(id); receipt.Refusal == "" {
		r.runToRest()
	}
	receipt, _ := r.planner.Receipt(id)
	r.plan.Refusal, r.floor = receipt.Refusal, r.lastStage()
}

// advanceChange has the hosts vote on the next definition, and seats its deciders.
func (r *run) advanceChange() bool {
	next := r.planner.State().Next
	if next != nil && next.Phase == recovery.Voting {
		r.vote(next)
		return true
	}
	seat, ok := r.planner.NextSeat()
	if !ok {
		return false
	}
	step := api.Step{Action: api.ActRemoveDecider, Host: seat.Host, Reason: "the new definition does not have this decider"}
	if !seat.Remove {
		step.Action, step.Reason, seat.Store = api.ActAddDecider, "the new definition has this decider", "imaginary"
		r.note("Decider %s is taken to be running by then, with an empty store.", seat.Host)
	}
	r.floor = r.lastStage()
	r.apply(recovery.Entry{Seat: &seat}, r.add(step, nil))
	return true
}

func (r *run) vote(next *recovery.Change) {
	entry := recovery.Entry{Ballot: &recovery.Ballot{Index: next.Index}}
	for _, name := range r.planner.HostNames() {
		if r.planner.Definition().Hosts[name] == nil && !r.lost[name] {
			entry.Hosts = append(entry.Hosts, r.healthy(name))
			r.note("The monitor of the new host %s is taken to be running by then.", name)
		}
	}
	var silent []string
	r.floor = r.lastStage()
	for _, name := range next.Voters {
		if !r.reachable(name) && r.planner.Definition().Hosts[name] != nil {
			silent = append(silent, fmt.Sprintf("the monitor on %s is not heard, and so would not vote", name))
		}
		r.add(api.Step{Action: api.ActVote, Host: name, Reason: "the change touches it, so it checks that it can run its part"}, nil)
		r.note("Each host is taken to vote yes. One that lacks a program, user, folder, unit or agent would refuse, and then nothing changes.")
	}
	entry.Ballot.Refusal = strings.Join(silent, "; ")
	r.floor = r.lastStage()
	r.apply(entry, nil)
}
