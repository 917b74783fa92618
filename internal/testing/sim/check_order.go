package sim

import (
	"cmp"
	"maps"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/recovery"
)

// orderChecker requires least harm and order: the log stops only what some crash or
// command gives a reason to, and starts and stops in the order of the definition.
// It works out scopes and orders from the definition, not from the planner.
type orderChecker struct {
	checker
	// def is the definition in force.
	def *apptree.Definition
	// mayStop holds the incarnations that there is a reason to stop.
	mayStop map[job.ID]bool
	// barrier holds, for each process, what must be gone before it starts again.
	barrier  map[apptree.Name][]job.ID
	lastHost map[apptree.Name]apptree.HostName
	// evicted holds the incarnations that were taken away from an unfit host.
	evicted map[job.ID]bool
}

func newOrderChecker(base checker, def *apptree.Definition) *orderChecker {
	return &orderChecker{
		checker: base, def: def, mayStop: map[job.ID]bool{}, barrier: map[apptree.Name][]job.ID{},
		lastHost: map[apptree.Name]apptree.HostName{}, evicted: map[job.ID]bool{},
	}
}

// sawDefinition takes the definition in force after an entry, and that before it.
func (c *orderChecker) sawDefinition(def, before *apptree.Definition) {
	if c.def = def; def != before {
		clear(c.barrier)
	}
}

func (c *orderChecker) sawCommand(n *apptree.Node, before map[apptree.Name]recovery.Process) {
	c.allowStops(n, before, false)
	c.allowGroupStops(n, before)
}

// sawDrain allows the movable processes of a host to be stopped, even if the same
// entry goes on to undrain it.
func (c *orderChecker) sawDrain(host apptree.HostName, before map[apptree.Name]recovery.Process) {
	for _, n := range c.def.Nodes {
		if was := before[n.Name]; n.Process != nil && was.Host == host && was.Epoch != 0 {
			c.allowStops(n, before, false)
		}
	}
}

// sawRescue allows all that the old log has ordered to be stopped.
func (c *orderChecker) sawRescue() {
	for id := range c.log.ordered {
		c.mayStop[id], c.log.stopOrdered[id] = true, true
	}
}

// endEntry comes after all else that follows an entry.
func (c *orderChecker) endEntry() {
	if c.mayPassOver() {
		clear(c.barrier)
	}
}

// sawCrash allows the recovery of the smallest application that can do without the process.
func (c *orderChecker) sawCrash(n *apptree.Node, before map[apptree.Name]recovery.Process) {
	was := before[n.Name]
	root := n
	for root.Critical {
		root = root.Parent
	}
	c.allowStops(root, before, !was.Paused)
	c.allowGroupStops(n, before)
}

// allowGroupStops allows a process that moves to take along those that it must share a host with.
func (c *orderChecker) allowGroupStops(n *apptree.Node, before map[apptree.Name]recovery.Process) {
	for app := n.Parent; app != nil; app = app.Parent {
		if app.App.Together {
			c.allowStops(app, before, false)
		}
	}
}

// sawChange notes what may be stopped for a new definition, for a host that is
// drained or shuts down, or for a crash during a pause that has ended.
func (c *orderChecker) sawChange(def *apptree.Definition, before map[apptree.Name]recovery.Process) {
	next := cmp.Or(c.log.planner.NextDefinition(), c.log.planner.Definition())
	for _, n := range def.Nodes {
		if n.Process == nil {
			continue
		}
		was, now := before[n.Name], c.log.planner.State().Processes[n.Name]
		spec, host := next.Processes[n.Name], c.log.planner.State().Hosts[was.Host]
		switch {
		case was.Unrecovered && (now == nil || !now.Unrecovered):
			c.allowStops(n.CrashRoot(), before, false)
		case spec == nil || !slices.Equal(spec.Command, n.Process.Command) || !slices.Equal(spec.Hosts, n.Process.Hosts),
			host != nil && (host.View.Leaving || host.Drained && was.Epoch != 0):
			c.allowStops(n, before, false)
		}
	}
}

// sawEviction allows a process to be stopped, with its group, for a lack that its host has reported.
func (c *orderChecker) sawEviction(n *apptree.Node, event recovery.Event, before map[apptree.Name]recovery.Process) {
	group, lacks, lacking := n, c.log.planner.State().Conditions[event.Host].Lacks, false
	for app := n.Parent; app != nil; app = app.Parent {
		if app.App.Together {
			group = app
		}
	}
	for member := range group.Processes() {
		lacking = lacking || lacks[member.Name] != ""
	}
	if !lacking {
		c.fail("least harm: %s is taken away from %s, which lacks nothing for it", n.Name, event.Host)
	}
	c.paths.count(LeftUnfit)
	c.evicted[job.ID{Name: n.Name, Incarnation: event.Incarnation}] = true
	c.allowStops(group, before, false)
}

// allowStops notes that root, and all that needs any of it, may be stopped, and with
// restart, that none of it starts before all of it is gone.
func (c *orderChecker) allowStops(root *apptree.Node, before map[apptree.Name]recovery.Process, restart bool) {
	inside := map[*apptree.Node]bool{root: true}
	for grew := true; grew; {
		grew = false
		for _, n := range c.def.Nodes {
			if !inside[n] && (inside[n.Parent] || slices.ContainsFunc(n.Needs, func(m *apptree.Node) bool { return inside[m] })) {
				inside[n], grew = true, true
			}
		}
	}
	var ids []job.ID
	for _, n := range c.def.Nodes {
		if was, ok := before[n.Name]; ok && inside[n] {
			id := job.ID{Name: n.Name, Incarnation: was.Incarnation}
			c.mayStop[id], ids = true, append(ids, id)
		}
	}
	for _, id := range ids {
		if restart {
			c.barrier[id.Name] = append(c.barrier[id.Name], ids...)
		}
	}
}

// mayPassOver reports whether a recovery may skip members: some host is suspected, or some process paused.
func (c *orderChecker) mayPassOver() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(c.log.planner.State().Hosts)), func(h *recovery.Host) bool {
		return h.State == aggregate.Crashed
	}) || slices.ContainsFunc(slices.Collect(maps.Values(c.log.planner.State().Processes)), func(p *recovery.Process) bool { return p.Paused })
}

func (c *orderChecker) checkGoal(goal recovery.Goal, entry recovery.Entry) {
	id, n := job.ID{Name: goal.Name, Incarnation: goal.Incarnation}, c.def.Node(goal.Name)
	record := c.log.planner.State().Processes[goal.Name]
	switch {
	case goal.Run && !c.log.ordered[id]:
		c.log.ordered[id], c.log.epochs[id] = true, goal.Epoch
		c.log.orderedUnderOldRules[id] = !c.log.followsNewRules()
		if last := c.lastHost[goal.Name]; last != "" && last != goal.Host {
			c.paths.count(FailedOver)
		}
		c.lastHost[goal.Name] = goal.Host
		c.checkStart(n, id)
	case !goal.Run && record.Live() && !c.log.stopOrdered[id]:
		c.log.stopOrdered[id] = true
		if !c.mayStop[id] && record.Outcome != recovery.Finished {
			c.fail("least harm: nothing gives a reason to stop %s", id)
		}
		if record.Outcome != recovery.Finished && !finishesIn(entry, n, id) {
			c.checkStop(n, id)
		}
	}
}

// finishesIn reports whether an entry tells of a process's normal end. What that
// left behind stops at once, even if a crash in the same entry has it run again.
func finishesIn(entry recovery.Entry, n *apptree.Node, id job.ID) bool {
	return (n.Process.Oneshot || n.Process.Restart != apptree.RestartAlways) && slices.ContainsFunc(entry.Processes, func(o recovery.Observation) bool {
		return o.Name == id.Name && o.Incarnation == id.Incarnation && o.State == aggregate.Down
	})
}

// predecessors returns the processes that must be ready before n starts,
// whatever is passed over: the critical ones of what it needs or follows.
func predecessors(n *apptree.Node) (all []*apptree.Node) {
	var add func(*apptree.Node)
	add = func(m *apptree.Node) {
		if m.Process != nil {
			all = append(all, m)
		}
		for _, member := range m.Members {
			if member.Critical {
				add(member)
			}
		}
	}
	for ; n != nil; n = n.Parent {
		for _, needed := range n.Needs {
			add(needed)
		}
		for earlier := n.Previous; earlier != nil; earlier = earlier.Previous {
			if earlier.Critical {
				add(earlier)
			}
		}
	}
	return all
}

func (c *orderChecker) checkStart(n *apptree.Node, id job.ID) {
	state := c.log.planner.State()
	if record := state.Processes[n.Name]; record.Held || record.Paused {
		c.fail("%s is started though an operator stopped or paused it", id)
	}
	for _, earlier := range predecessors(n) {
		if record := state.Processes[earlier.Name]; record.Stage != recovery.Ready && record.Outcome != recovery.Finished {
			c.fail("order: %s is started before %s is ready", id, earlier.Name)
		}
	}
	for _, other := range c.barrier[n.Name] {
		if c.log.ordered[other] && !c.log.calledGone[other] && !c.mayPassOver() {
			c.fail("order: %s is started before the shutdown of %s is complete", id, other)
		}
	}
	delete(c.barrier, n.Name)
}

func (c *orderChecker) checkStop(n *apptree.Node, id job.ID) {
	if c.mayPassOver() {
		return
	}
	for _, other := range c.barrier[n.Name] {
		if later := c.def.Node(other.Name); later != nil && c.log.ordered[other] && !c.log.calledGone[other] && slices.Contains(predecessors(later), n) {
			c.fail("order: %s is stopped before %s, which follows it, is gone", id, other)
		}
	}
}
