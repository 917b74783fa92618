package recovery

import (
	"slices"

	"coppice/apptree"
)

// goals orders starts and stops, and derives the Goal of each process from its record.
// Each start is of a new, higher incarnation, and that of a movable process carries its
// host's epoch.
type goals struct {
	layout    *layout
	records   *records
	changes   *changeSet
	watchdogs *watchdogs
}

func (g *goals) of(name apptree.Name) (Goal, bool) {
	process := g.records.processNamed(name)
	if process == nil || process.Host == "" {
		return Goal{}, false
	}
	run := process.Live() && !process.Stopping
	return Goal{
		Name: name, Host: process.Host, Incarnation: process.Incarnation, Run: run, Epoch: process.Epoch,
		Seen: process.Stage > Ordered, Ready: process.Stage == Ready, Reprieve: process.Reprieve,
		Watch: run && process.Stage == Ready && !process.Paused && len(g.layout.definition().Processes[name].Checks) > 0,
	}, true
}

func (g *goals) forHost(host apptree.HostName) (goals []Goal) {
	for _, n := range g.layout.runnableOn(host) {
		if goal, _ := g.of(n.Name); goal.Host == host {
			goals = append(goals, goal)
		}
	}
	for _, n := range g.layout.observedFrom(host) {
		if goal, ok := g.of(n.Name); ok && goal.Host != host {
			goals = append(goals, goal)
		}
	}
	return goals
}

func (g *goals) audience(goal Goal) []apptree.HostName {
	hosts := observers(g.layout.definition().Processes[goal.Name])
	if !slices.Contains(hosts, goal.Host) {
		hosts = append(hosts, goal.Host)
	}
	return hosts
}

// orderStart begins a new incarnation of a process that is gone.
func (g *goals) orderStart(n *apptree.Node, host apptree.HostName) {
	process := g.records.process(n)
	if process.Cause != "" {
		process.Restarts++
	}
	if process.Host != host {
		process.Budget.Crashes = nil
	}
	process.Incarnation, process.Prefer = max(process.Incarnation, g.records.leastIncarnation())+1, ""
	process.Host, process.Epoch, process.StartedAt = host, 0, g.records.index()
	if n.Process.Movable() {
		process.Epoch = g.records.host(host).Epoch
	}
	process.Stage, process.Stopping, process.Outcome = Ordered, false, Unremarkable
	if g.records.follows(SickHostRules) {
		process.OrderedAt, process.Reprieve, process.StopTimeout = g.records.now(), 0, 0
		g.watchdogs.grantReprieve(n)
	}
	g.changes.goalChanged(n.Name)
}

func (g *goals) orderStop(n *apptree.Node) {
	if process := g.records.process(n); process.Live() && !process.Stopping {
		process.Stopping = true
		g.changes.goalChanged(n.Name)
	}
}

// adoptSickHostRules fills in, for the processes that are live when SickHostRules come into
// force, what orderStart would have set under those rules.
func (g *goals) adoptSickHostRules() {
	for _, n := range g.layout.nodes() {
		if process := g.records.process(n); n.Process != nil && process.Live() {
			process.OrderedAt = g.records.now()
		}
	}
	g.watchdogs.grantReprieves()
}
