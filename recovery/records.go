package recovery

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// records answers simple questions about the State, and changes nothing. Most parts reach
// the State only through it. A record that it returns is the stored one, in which a part
// may change the fields that it is responsible for.
type records struct {
	state  *State
	layout *layout
}

// now, index and wall are those of the entry that is being applied, or else of the last.
func (r *records) now() time.Duration { return r.state.Time }

func (r *records) index() uint64 { return r.state.Index }

func (r *records) wall() int64 { return r.state.Wall }

func (r *records) rules() Rules { return max(r.state.Rules, FirstRules) }

// follows reports whether these rules, or newer ones, are in force.
func (r *records) follows(rules Rules) bool { return r.rules() >= rules }

func (r *records) halted() bool { return r.state.Halted }

// leastIncarnation is what every new incarnation must exceed.
func (r *records) leastIncarnation() uint64 { return r.state.LeastIncarnation }

func (r *records) process(n *apptree.Node) *Process { return r.state.Processes[n.Name] }

func (r *records) processNamed(name apptree.Name) *Process { return r.state.Processes[name] }

func (r *records) app(n *apptree.Node) *App { return r.state.Apps[n.Name] }

func (r *records) shown(n *apptree.Node) *Shown {
	if n.App != nil {
		return &r.state.Apps[n.Name].Shown
	}
	return &r.process(n).Shown
}

func (r *records) host(name apptree.HostName) *Host { return r.state.Hosts[name] }

func (r *records) condition(name apptree.HostName) Condition { return r.state.Conditions[name] }

func (r *records) decider(name apptree.HostName) *Decider { return r.state.Deciders[name] }

func (r *records) members() []apptree.HostName { return r.state.Members }

// keptStopped reports whether an operator wants the process down, by a stop or a halt.
func (r *records) keptStopped(process *Process) bool { return process.Held || r.state.Halted }

func (r *records) allStoppedByOperator(n *apptree.Node) bool {
	for member := range n.Processes() {
		if !r.process(member).Held {
			return false
		}
	}
	return true
}

// allManual reports whether all processes at or below n have autostart = false, and so may
// be stopped without any operator having asked for it.
func allManual(n *apptree.Node) bool {
	for member := range n.Processes() {
		if !member.Process.Manual {
			return false
		}
	}
	return true
}

func (r *records) allPaused(n *apptree.Node) bool {
	for member := range n.Processes() {
		if !r.process(member).Paused {
			return false
		}
	}
	return true
}

func (r *records) checkNotPaused(n *apptree.Node) error {
	for member := range n.Processes() {
		if r.process(member).Paused {
			return fmt.Errorf("%s is paused; `coppice resume %s` first", member.Name, n.Name)
		}
	}
	return nil
}

// pauseForbidsStop reports whether a pause keeps a live process from being stopped. It
// does not on a host that shuts down, which would wait for the stop in vain.
func (r *records) pauseForbidsStop(process *Process) bool {
	return process.Paused && !r.state.Hosts[process.Host].View.Leaving
}

// changing reports whether a process must stay down until the next definition is in force.
func (r *records) changing(n *apptree.Node) bool { return r.changingNamed(n.Name) }

func (r *records) changingNamed(name apptree.Name) bool {
	return r.state.Next != nil && r.state.Next.Changing[name]
}

// unreachable reports whether a live process is on a lost host, and nothing says when it
// will be gone. That is not so for a movable one while its lease runs out, but it is once
// the host waits for its fence agent or watchdog.
func (r *records) unreachable(process *Process) bool {
	host := r.state.Hosts[process.Host]
	return host.State == aggregate.Crashed && (process.Epoch == 0 || host.Lease == Expired)
}

// runsLeased reports whether a process may be running on the host, under its lease.
func (r *records) runsLeased(n *apptree.Node, host apptree.HostName) bool {
	process := r.process(n)
	return process.Live() && process.Host == host && process.Epoch != 0
}

// leasedOn lists the movable processes that may be running on a host.
func (r *records) leasedOn(host apptree.HostName) []*apptree.Node {
	return slices.DeleteFunc(slices.Clone(r.layout.movableOn(host)), func(n *apptree.Node) bool { return !r.runsLeased(n, host) })
}

func (r *records) runsMovable(host apptree.HostName) bool {
	return slices.ContainsFunc(r.layout.movableOn(host), func(n *apptree.Node) bool { return r.runsLeased(n, host) })
}

// lack says what a host is missing for a process; empty for nothing.
func (r *records) lack(n *apptree.Node, host apptree.HostName) string {
	return r.state.Conditions[host].Lacks[n.Name]
}

// unfitness says for which processes a host is unfit, and why for the first.
func (r *records) unfitness(host apptree.HostName) string {
	lacks := r.state.Conditions[host].Lacks
	if len(lacks) == 0 {
		return ""
	}
	names := slices.Sorted(maps.Keys(lacks))
	return fmt.Sprintf("it is unfit for %s: %s", listNames(names), lacks[names[0]])
}
