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

// ledger is the oracle's own account of what the log has ordered, and why. It
// works out scopes and orders from the definition, not from the planner.
type ledger struct {
	ordered, stopOrdered map[job.ID]bool
	// due holds the incarnations that some crash or command gives a reason to stop.
	due map[job.ID]bool
	// barrier holds, for each process, what must be gone before it starts again.
	barrier map[apptree.Name][]job.ID
	// cutOff holds the incarnations whose host had its power cut on the log's order.
	cutOff   map[job.ID]bool
	lastHost map[apptree.Name]apptree.HostName
	// epochs holds the lease under which each incarnation was ordered.
	epochs map[job.ID]uint64
	// evicted holds the incarnations that were taken away from an unfit host.
	evicted, orderedUnderOldRules map[job.ID]bool
}

func newLedger() ledger {
	return ledger{
		ordered: map[job.ID]bool{}, stopOrdered: map[job.ID]bool{}, due: map[job.ID]bool{},
		barrier: map[apptree.Name][]job.ID{}, cutOff: map[job.ID]bool{}, lastHost: map[apptree.Name]apptree.HostName{},
		epochs: map[job.ID]uint64{}, evicted: map[job.ID]bool{}, orderedUnderOldRules: map[job.ID]bool{},
	}
}

func (o *oracle) replay(index uint64, entry recovery.Entry) {
	w, def := o.w, o.planner.Definition()
	if w.plan.vast {
		// The checks below look at every process for each entry.
		for _, goal := range o.planner.Apply(index, entry).Goals {
			id := job.ID{Name: goal.Name, Incarnation: goal.Incarnation}
			o.ordered[id], o.stopOrdered[id] = true, !goal.Run
		}
		return
	}
	before := map[apptree.Name]recovery.Process{}
	for name, record := range o.planner.State().Processes {
		before[name] = *record
	}
	recovering := len(o.planner.State().Recoveries) > 0
	o.checkCommit(entry.Ballot)
	result := o.planner.Apply(index, entry)
	o.sawChange(def, before, entry)

	for _, event := range result.Events {
		w.hearEvent(event)
		o.failing.hear(event, w.now)
		n := def.Node(apptree.Name(event.Name))
		switch {
		case n == nil:
		case event.Code == recovery.ProcessEvicted:
			o.sawEviction(n, event, before)
		case event.Subject == recovery.AboutProcess && event.State == aggregate.Crashed && before[n.Name].Stage < recovery.Ended:
			if recovering {
				w.paths.count(CrashInRecovery)
			}
			o.sawCrash(n, before)
		case event.Subject == recovery.AboutCommand:
			o.doom(n, before, false)
			o.doomGroups(n, before)
		}
	}
	w.sawDefinition(o.planner.Definition())
	if w.def != def {
		clear(o.barrier)
	}
	for _, n := range w.def.Nodes {
		if n.Process != nil {
			o.checkRecord(n, before[n.Name], entry)
		}
	}
	for _, goal := range result.Goals {
		o.checkGoal(goal, entry)
	}
	o.checkReasons()
	if o.mayPassOver() {
		clear(o.barrier)
	}
}

func (o *oracle) sawCrash(n *apptree.Node, before map[apptree.Name]recovery.Process) {
	was := before[n.Name]
	id := job.ID{Name: n.Name, Incarnation: was.Incarnation}
	// A pinned process that was up is called crashed only if it gave cause.
	if was.Stage == recovery.Ready && was.Epoch == 0 && !o.excused[id] && n.Process.Heartbeat == 0 {
		o.w.fail("the log calls %s crashed, which it has not", id)
	}
	root := n
	for root.Critical {
		root = root.Parent
	}
	o.doom(root, before, !was.Paused)
	o.doomGroups(n, before)
}

// doomGroups allows a process that moves to take along those that it must share a host with.
func (o *oracle) doomGroups(n *apptree.Node, before map[apptree.Name]recovery.Process) {
	for app := n.Parent; app != nil; app = app.Parent {
		if app.App.Together {
			o.doom(app, before, false)
		}
	}
}

// sawChange notes what may be stopped for a new definition, for a host that is
// drained or shuts down, or for a crash during a pause that has ended.
func (o *oracle) sawChange(def *apptree.Definition, before map[apptree.Name]recovery.Process, entry recovery.Entry) {
	next := cmp.Or(o.planner.NextDefinition(), o.planner.Definition())
	for _, n := range def.Nodes {
		if n.Process == nil {
			continue
		}
		was, now := before[n.Name], o.planner.State().Processes[n.Name]
		spec, host := next.Processes[n.Name], o.planner.State().Hosts[was.Host]
		switch {
		case was.Unrecovered && (now == nil || !now.Unrecovered):
			o.doom(n.CrashRoot(), before, false)
		case spec == nil || !slices.Equal(spec.Command, n.Process.Command) || !slices.Equal(spec.Hosts, n.Process.Hosts),
			host != nil && (host.View.Leaving || host.Drained && was.Epoch != 0):
			o.doom(n, before, false)
		}
	}
	if entry.Seat != nil {
		o.w.paths.count(Reseated)
	}
}

// doom notes that root, and all that needs any of it, may be stopped, and with
// must, that none of it starts before all of it is gone.
func (o *oracle) doom(root *apptree.Node, before map[apptree.Name]recovery.Process, must bool) {
	inside := map[*apptree.Node]bool{root: true}
	for grew := true; grew; {
		grew = false
		for _, n := range o.w.def.Nodes {
			if !inside[n] && (inside[n.Parent] || slices.ContainsFunc(n.Needs, func(m *apptree.Node) bool { return inside[m] })) {
				inside[n], grew = true, true
			}
		}
	}
	var ids []job.ID
	for _, n := range o.w.def.Nodes {
		if was, ok := before[n.Name]; ok && inside[n] {
			id := job.ID{Name: n.Name, Incarnation: was.Incarnation}
			o.due[id], ids = true, append(ids, id)
		}
	}
	for _, id := range ids {
		if must {
			o.barrier[id.Name] = append(o.barrier[id.Name], ids...)
		}
	}
}

// mayPassOver reports whether any host is suspected or any process paused.
func (o *oracle) mayPassOver() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(o.planner.State().Hosts)), func(h *recovery.Host) bool {
		return h.State == aggregate.Crashed
	}) || slices.ContainsFunc(slices.Collect(maps.Values(o.planner.State().Processes)), func(p *recovery.Process) bool { return p.Paused })
}

// checkRecord holds the log's word on a process against the truth.
func (o *oracle) checkRecord(n *apptree.Node, was recovery.Process, entry recovery.Entry) {
	record := o.planner.State().Processes[n.Name]
	old := job.ID{Name: n.Name, Incarnation: was.Incarnation}
	if was.Stage != 0 && was.Live() && (!record.Live() || record.Incarnation != was.Incarnation) {
		o.calledGone[old] = true
		// A host that rebooted quickly may have started a pinned process that it was
		// ordered to before. It stops that before it starts the next.
		o.cutOff[old] = was.Epoch == 0 && o.w.byName[was.Host].boots != o.bootsAtCall[was.Host] && slices.ContainsFunc(entry.Leases, func(e recovery.LeaseEvent) bool {
			return e.Step == recovery.FenceSucceeded && e.Host == was.Host
		})
		o.stopOrdered[old] = true
		if p := o.copies[n.Name]; p != nil && p.id == old && !o.cutOff[old] {
			o.w.fail("the log calls %s gone while it runs on %s", old, p.m.name)
		}
	}
	if id := (job.ID{Name: n.Name, Incarnation: record.Incarnation}); record.Stage == recovery.Ready && !o.wasReady[id] {
		o.w.fail("the log calls %s ready, which it has never been", id)
	}
}

func (o *oracle) checkGoal(goal recovery.Goal, entry recovery.Entry) {
	w, id, n := o.w, job.ID{Name: goal.Name, Incarnation: goal.Incarnation}, o.w.def.Node(goal.Name)
	record := o.planner.State().Processes[goal.Name]
	switch {
	case goal.Run && !o.ordered[id]:
		o.ordered[id], o.epochs[id] = true, goal.Epoch
		o.orderedUnderOldRules[id] = !o.followsNewRules()
		if last := o.lastHost[goal.Name]; last != "" && last != goal.Host {
			w.paths.count(FailedOver)
		}
		o.lastHost[goal.Name] = goal.Host
		o.checkStart(n, id)
	case !goal.Run && record.Live() && !o.stopOrdered[id]:
		o.stopOrdered[id] = true
		if !o.due[id] && record.Outcome != recovery.Finished {
			w.fail("least harm: nothing gives a reason to stop %s", id)
		}
		if record.Outcome != recovery.Finished && !finishesIn(entry, n, id) {
			o.checkStop(n, id)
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

func (o *oracle) checkStart(n *apptree.Node, id job.ID) {
	state := o.planner.State()
	if record := state.Processes[n.Name]; record.Held || record.Paused {
		o.w.fail("%s is started though an operator stopped or paused it", id)
	}
	for _, earlier := range predecessors(n) {
		if record := state.Processes[earlier.Name]; record.Stage != recovery.Ready && record.Outcome != recovery.Finished {
			o.w.fail("order: %s is started before %s is ready", id, earlier.Name)
		}
	}
	for _, other := range o.barrier[n.Name] {
		if o.ordered[other] && !o.calledGone[other] && !o.mayPassOver() {
			o.w.fail("order: %s is started before the shutdown of %s is complete", id, other)
		}
	}
	delete(o.barrier, n.Name)
}

func (o *oracle) checkStop(n *apptree.Node, id job.ID) {
	if o.mayPassOver() {
		return
	}
	for _, other := range o.barrier[n.Name] {
		if later := o.w.def.Node(other.Name); later != nil && o.ordered[other] && !o.calledGone[other] && slices.Contains(predecessors(later), n) {
			o.w.fail("order: %s is stopped before %s, which follows it, is gone", id, other)
		}
	}
}

func (o *oracle) checkReasons() {
	for _, d := range o.planner.Describe() {
		if d.State != aggregate.Up && d.Reason == "" {
			o.w.fail("%s is %s for no reason", d.Node.Name, d.State)
		}
		if d.AsWanted {
			o.checkAsWanted(d.Node)
		}
	}
}

// checkStatuses is checkReasons for what each decider says of hosts and deciders.
func (w *world) checkStatuses() {
	for _, m := range w.machines {
		if m.decider == nil {
			continue
		}
		status := m.decider.core.Status("").Status
		for _, host := range status.Hosts {
			if host.State != aggregate.Up && host.Reason == "" {
				w.fail("%s gives no reason why host %s is %s", m.decider.peer, host.Name, host.State)
			}
		}
		for _, decider := range status.Deciders {
			if decider.State != aggregate.Up && decider.Reason == "" {
				w.fail("%s gives no reason why decider %s is %s", m.decider.peer, decider.Name, decider.State)
			}
		}
	}
}
