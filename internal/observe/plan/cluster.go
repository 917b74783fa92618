package plan

import (
	"fmt"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// cluster is a private copy of the planner, with the monitors and deciders that it
// would hear from. It makes up what they would report: a host that is reachable
// does as it is told, and any other says nothing.
type cluster struct {
	planner *recovery.Planner
	// now is the cluster time of the next entry.
	now time.Duration
	// lost holds the hosts that are supposed to have lost their power.
	lost map[apptree.HostName]bool
}

func (c *cluster) def() *apptree.Definition { return c.planner.Definition() }
func (c *cluster) state() *recovery.State   { return c.planner.State() }

// apply gives the planner the next entry, and returns the goals that changed: the
// stops in the reverse of the definition's order, and then the starts in that
// order. That reads better than the planner's order of names.
func (c *cluster) apply(entry recovery.Entry) []recovery.Goal {
	entry.Time = c.now
	goals := c.planner.Apply(c.state().Index+1, entry).Goals
	place := func(goal recovery.Goal) int {
		position := c.def().Node(goal.Name).Position + 1
		if goal.Run {
			return position
		}
		return -position
	}
	slices.SortFunc(goals, func(a, b recovery.Goal) int { return place(a) - place(b) })
	return goals
}

// lose marks the hosts as lost, and returns the entry in which the deciders notice that.
func (c *cluster) lose(names []apptree.HostName) (entry recovery.Entry, _ error) {
	for _, name := range names {
		host, err := c.planner.LookupHost(name)
		if err != nil {
			if c.def().Node(apptree.Name(name)) != nil {
				err = fmt.Errorf("%s is not a host; for an application or process, write --crash %s", name, name)
			}
			return entry, &api.Error{Failure: api.NoSuchName, Message: err.Error()}
		}
		if !c.lost[name] {
			c.lost[name] = true
			entry.Hosts = append(entry.Hosts, recovery.HostView{Name: name, State: aggregate.Crashed, Lease: host.View, Run: host.Run})
			entry.Deciders = append(entry.Deciders, recovery.DeciderView{Name: name, State: aggregate.Crashed})
		}
	}
	return entry, nil
}

// healthy returns the view of a host that is heard and holds its lease.
func (c *cluster) healthy(name apptree.HostName) recovery.HostView {
	host := c.state().Hosts[name]
	return recovery.HostView{Name: name, State: aggregate.Up, Run: host.Run, Lease: recovery.LeaseView{Holds: host.Epoch, Leaving: host.View.Leaving}}
}

func (c *cluster) leaseEvent(step recovery.LeaseStep, name apptree.HostName) recovery.LeaseEvent {
	event := recovery.LeaseEvent{Step: step, Host: name, Epoch: c.state().Hosts[name].Epoch}
	if call := c.state().Hosts[name].Call; call != nil {
		event.By, event.Call = call.By, call.Number
	}
	return event
}

func (c *cluster) reachable(host apptree.HostName) bool {
	record := c.state().Hosts[host]
	return !c.lost[host] && record != nil && record.State == aggregate.Up
}

// observation is a monitor's report that the process's present incarnation is in
// that state.
func (c *cluster) observation(name apptree.Name, state aggregate.State) recovery.Observation {
	goal, _ := c.planner.Goal(name)
	return recovery.Observation{Name: name, Host: goal.Host, Incarnation: goal.Incarnation, State: state, Gone: state != aggregate.Up}
}

// crashesOf returns a crash of each process at or below the name that runs on a
// reachable host.
func (c *cluster) crashesOf(name apptree.Name) (crashes []recovery.Observation, _ error) {
	n, err := c.planner.Lookup(name)
	if err != nil {
		if c.def().Hosts[apptree.HostName(name)] != nil {
			err = fmt.Errorf("%s is a host; write --lose %s", name, name)
		}
		return nil, &api.Error{Failure: api.NoSuchName, Message: err.Error()}
	}
	runs := false
	for member := range n.Processes() {
		process := c.state().Processes[member.Name]
		if runs = runs || process.Stage < recovery.Ended; process.Stage < recovery.Ended && c.reachable(process.Host) {
			crash := c.observation(member.Name, aggregate.Crashed)
			crash.Reason = "it is supposed to crash"
			crashes = append(crashes, crash)
		}
	}
	if !runs {
		return nil, &api.Error{Failure: api.Refused, Message: fmt.Sprintf("%s does not run, so it cannot crash: %s", name, c.planner.Describe()[n.Position].Reason)}
	}
	return crashes, nil
}

func (c *cluster) keepsQuorum() bool {
	state, voting := c.state(), 0
	for _, name := range state.Members {
		if decider := state.Deciders[name]; !c.lost[name] && decider.State != aggregate.Crashed && decider.State != aggregate.Untrusted {
			voting++
		}
	}
	return 2*voting > len(state.Members)
}
