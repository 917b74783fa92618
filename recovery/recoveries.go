package recovery

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
)

// recoveries keeps the shutdowns in progress, in State.Recoveries. At most one covers any
// node: a new one absorbs those that it overlaps, so that no two act on one process (mend
// 12).
type recoveries struct {
	state     *State
	layout    *layout
	records   *records
	events    *eventLog
	agenda    *agenda
	incidents *incidents

	// rootOf finds the recovery of which a node is a root.
	rootOf map[*apptree.Node]*Recovery
}

// rootedAt returns the recovery of which n is a root, or nil.
func (r *recoveries) rootedAt(n *apptree.Node) *Recovery { return r.rootOf[n] }

// covering returns the recovery that shuts n down, if there is one.
func (r *recoveries) covering(n *apptree.Node) *Recovery {
	for ; n != nil; n = n.Parent {
		if recovery := r.rootOf[n]; recovery != nil {
			return recovery
		}
	}
	return nil
}

// rootAbove returns the root through which a recovery covers n. One must.
func (r *recoveries) rootAbove(n *apptree.Node) *apptree.Node {
	for r.rootOf[n] == nil {
		n = n.Parent
	}
	return n
}

func (r *recoveries) roots(recovery *Recovery) []*apptree.Node {
	roots := make([]*apptree.Node, len(recovery.Roots))
	for i, name := range recovery.Roots {
		roots[i] = r.layout.node(name)
	}
	return roots
}

// beginEach begins one recovery in each component that has some of the roots. A recovery
// never spans components, since each is reconciled by itself.
func (r *recoveries) beginEach(roots []*apptree.Node, draft Recovery) {
	byComponent := map[int][]*apptree.Node{}
	for _, root := range roots {
		number := r.layout.componentOf(root).number
		byComponent[number] = append(byComponent[number], root)
	}
	for _, number := range slices.Sorted(maps.Keys(byComponent)) {
		r.begin(byComponent[number], draft)
	}
}

// evict restarts those of the nodes that are live, and that picks returns true for.
func (r *recoveries) evict(nodes []*apptree.Node, picks func(*Process) bool, cause string) {
	r.beginEach(slices.DeleteFunc(slices.Clone(nodes), func(n *apptree.Node) bool {
		return !r.records.process(n).Live() || !picks(r.records.process(n))
	}), Recovery{Cause: cause})
}

// begin has the roots, and whatever needs them, shut down. All roots are in one component.
// The draft gives the cause, and says whether to wait for further crashes first.
func (r *recoveries) begin(roots []*apptree.Node, draft Recovery) {
	s := r.state
	s.LastRecovery++
	recovery, cause, tree := &draft, draft.Cause, draft.Tree
	recovery.ID, recovery.Began = s.LastRecovery, s.Time
	inside := scope(roots)
	running := r.coveringAll(roots[0], inside)
	if running != nil && running.Crashed != "" && draft.Crashed != "" {
		cause = running.Cause // the first crash is shutting them all down already
	}
	var tops []*apptree.Node
	for _, n := range slices.SortedFunc(maps.Keys(inside), byPosition) {
		r.agenda.touch(n)
		if other := r.covering(n); other != nil {
			tops = append(tops, r.absorb(recovery, other)...)
		}
		if inside[n.Parent] == nil {
			tops = append(tops, n)
		}
		if n.Process != nil {
			r.incidents.attributeShutdown(n, inside[n])
			r.markForRestart(n, cause)
		}
	}
	if running != nil {
		recovery.ID, recovery.Cause, recovery.Crashed = running.ID, running.Cause, running.Crashed
	}
	s.Recoveries[recovery.ID] = recovery
	r.setRoots(recovery, tops)
	switch {
	case recovery.Settling:
		r.prolongSettling(recovery, tree)
	case running == nil || running.Settling:
		r.beginShutdown(recovery)
	}
}

// scope returns all nodes at or below the roots, and all that need one of
// them, each with a root that draws it in. A root stands for itself.
func scope(roots []*apptree.Node) map[*apptree.Node]*apptree.Node {
	inside := map[*apptree.Node]*apptree.Node{}
	for _, root := range roots {
		inside[root] = root
	}
	for todo := slices.Clone(roots); len(todo) > 0; todo = todo[1:] {
		for _, drawn := range [][]*apptree.Node{todo[0].Members, todo[0].NeededBy} {
			for _, n := range drawn {
				if inside[n] == nil {
					inside[n], todo = inside[todo[0]], append(todo, n)
				}
			}
		}
	}
	return inside
}

func byPosition(a, b *apptree.Node) int { return a.Position - b.Position }

// coveringAll returns the recovery of first, if it covers all of the nodes.
func (r *recoveries) coveringAll(first *apptree.Node, nodes map[*apptree.Node]*apptree.Node) *Recovery {
	recovery := r.covering(first)
	for n := range nodes {
		if r.covering(n) != recovery {
			return nil
		}
	}
	return recovery
}

// markForRestart prepares a process to start again after the shutdown, even one that had
// finished.
func (r *recoveries) markForRestart(n *apptree.Node, cause string) {
	process := r.records.process(n)
	if process.Outcome == Finished {
		process.Outcome = Unremarkable
	}
	if process.StartedAt > 0 && !r.records.keptStopped(process) {
		process.Cause = cause
	}
}

// absorb makes other a part of recovery, and returns the roots that it had.
func (r *recoveries) absorb(recovery, other *Recovery) []*apptree.Node {
	roots := r.roots(other)
	r.setRoots(other, nil)
	recovery.Settling = recovery.Settling && other.Settling
	if other.ID < recovery.ID && other.Settling {
		recovery.ID, recovery.Tree, recovery.Began = other.ID, other.Tree, other.Began
	}
	return roots
}

// setRoots keeps the topmost of the nodes as the recovery's roots. With none
// the recovery is over.
func (r *recoveries) setRoots(recovery *Recovery, nodes []*apptree.Node) {
	for _, old := range r.roots(recovery) {
		delete(r.rootOf, old)
	}
	recovery.Roots = nil
	for _, n := range slices.SortedFunc(slices.Values(nodes), byPosition) {
		if r.covering(n) == nil {
			r.rootOf[n] = recovery
			recovery.Roots = append(recovery.Roots, n.Name)
		}
	}
	if len(recovery.Roots) == 0 {
		delete(r.state.Recoveries, recovery.ID)
	}
}

// prolongSettling makes the recoveries of one tree, and no others, wait for a
// further crash; but none longer than settle_max in all (mend 11).
func (r *recoveries) prolongSettling(newest *Recovery, tree apptree.Name) {
	cluster := r.layout.definition().Cluster
	for _, recovery := range r.state.Recoveries {
		if recovery == newest || recovery.Settling && recovery.Tree == tree {
			recovery.Due = min(r.state.Time+cluster.Settle, recovery.Began+cluster.SettleMax)
		}
	}
}

// endSettlingIfDue begins the shutdown of the recovery rooted at n, once it has waited
// long enough for further crashes.
func (r *recoveries) endSettlingIfDue(n *apptree.Node) {
	if recovery := r.rootOf[n]; recovery != nil && recovery.Settling && recovery.Due <= r.state.Time {
		r.beginShutdown(recovery)
	}
}

// beginShutdown ends a recovery's settling, and emits its event.
func (r *recoveries) beginShutdown(recovery *Recovery) {
	recovery.Settling, recovery.Due = false, 0
	r.events.emit(Event{
		Subject: AboutRecovery, Name: string(recovery.Roots[0]), State: aggregate.Stopping, Crashed: recovery.Crashed,
		Reason: fmt.Sprintf("%s: shutting down %s", recovery.Cause, listNames(recovery.Roots)),
	})
}

// unfinishedRecovery is what it takes to begin a recovery again under a new definition.
type unfinishedRecovery struct {
	nodes []*apptree.Node
	again Recovery
}

// unfinishedUnder lists what each recovery has yet to shut down, as nodes of def.
func (r *recoveries) unfinishedUnder(def *apptree.Definition) (list []unfinishedRecovery) {
	for _, id := range slices.Sorted(maps.Keys(r.state.Recoveries)) {
		recovery := r.state.Recoveries[id]
		var nodes []*apptree.Node
		for _, root := range r.roots(recovery) {
			if n := def.Node(root.Name); n != nil && n.App != nil && root.App != nil {
				nodes = append(nodes, n)
			}
			for member := range root.Processes() {
				if def.Processes[member.Name] != nil {
					nodes = append(nodes, def.Node(member.Name))
				}
			}
		}
		again := Recovery{Cause: recovery.Cause}
		if recovery.Settling {
			again.Crashed = recovery.Crashed // after the settling, an event has reported the crash already
		}
		if len(nodes) > 0 {
			list = append(list, unfinishedRecovery{nodes, again})
		}
	}
	return list
}

// index derives rootOf from the stored recoveries, for a new layout.
func (r *recoveries) index() {
	r.rootOf = map[*apptree.Node]*Recovery{}
	for _, recovery := range r.state.Recoveries {
		for _, root := range recovery.Roots {
			r.rootOf[r.layout.node(root)] = recovery
		}
	}
}

// dropAll forgets every recovery, finished or not.
func (r *recoveries) dropAll() {
	clear(r.state.Recoveries)
	clear(r.rootOf)
}

// shrink replaces an emptied map, since ranging over one costs as much as when it was full.
func (r *recoveries) shrink() {
	if len(r.state.Recoveries) == 0 {
		r.state.Recoveries = map[uint64]*Recovery{}
	}
}

// listNames joins the first few names for a message.
func listNames(names []apptree.Name) string {
	const most = 8
	var words []string
	for _, name := range names[:min(len(names), most)] {
		words = append(words, string(name))
	}
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(words, ", "), len(names)-most)
	}
	return strings.Join(words, ", ")
}
