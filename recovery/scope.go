package recovery

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
)

// covering returns the recovery that shuts n down, if there is one.
func (p *Planner) covering(n *apptree.Node) *Recovery {
	for ; n != nil; n = n.Parent {
		if recovery := p.rootOf[n]; recovery != nil {
			return recovery
		}
	}
	return nil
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

// beginRecoveries begins one recovery on each component that has some of the roots.
// A recovery never spans components, since each is reconciled by itself.
func (p *Planner) beginRecoveries(roots []*apptree.Node, draft Recovery) {
	byComponent := map[int][]*apptree.Node{}
	for _, root := range roots {
		number := p.layout.componentOf(root).number
		byComponent[number] = append(byComponent[number], root)
	}
	for _, number := range slices.Sorted(maps.Keys(byComponent)) {
		p.beginRecovery(byComponent[number], draft)
	}
}

// beginRecovery has the roots, and what needs them, shut down. The draft gives
// the cause, and says whether it settles first. It joins any recovery that it
// overlaps, so that no two act on one process (mend 12).
func (p *Planner) beginRecovery(roots []*apptree.Node, draft Recovery) {
	s := p.state
	s.LastRecovery++
	recovery, cause, tree := &draft, draft.Cause, draft.Tree
	recovery.ID, recovery.Began = s.LastRecovery, s.Time
	inside := scope(roots)
	running := p.coveringAll(roots[0], inside)
	if running != nil && running.Crashed != "" && draft.Crashed != "" {
		cause = running.Cause // the first crash has doomed them all already
	}
	var tops []*apptree.Node
	for _, n := range slices.SortedFunc(maps.Keys(inside), byPosition) {
		p.agenda.touch(n)
		if other := p.covering(n); other != nil {
			tops = append(tops, p.absorb(recovery, other)...)
		}
		if inside[n.Parent] == nil {
			tops = append(tops, n)
		}
		if n.Process != nil {
			p.incidents.attributeShutdown(n, inside[n])
			p.doom(n, cause)
		}
	}
	if running != nil {
		recovery.ID, recovery.Cause, recovery.Crashed = running.ID, running.Cause, running.Crashed
	}
	s.Recoveries[recovery.ID] = recovery
	p.setRoots(recovery, tops)
	switch {
	case recovery.Settling:
		p.prolongSettling(recovery, tree)
	case running == nil || running.Settling:
		p.announce(recovery)
	}
}

// coveringAll returns the recovery of first, if it covers all of the nodes.
func (p *Planner) coveringAll(first *apptree.Node, nodes map[*apptree.Node]*apptree.Node) *Recovery {
	recovery := p.covering(first)
	for n := range nodes {
		if p.covering(n) != recovery {
			return nil
		}
	}
	return recovery
}

func (p *Planner) doom(n *apptree.Node, cause string) {
	process := p.records.process(n)
	if process.Outcome == Finished {
		process.Outcome = Unremarkable
	}
	if process.StartedAt > 0 && !p.records.keptStopped(process) {
		process.Cause = cause
	}
}

// absorb makes other a part of recovery, and returns the roots that it had.
func (p *Planner) absorb(recovery, other *Recovery) []*apptree.Node {
	roots := p.roots(other)
	p.setRoots(other, nil)
	recovery.Settling = recovery.Settling && other.Settling
	if other.ID < recovery.ID && other.Settling {
		recovery.ID, recovery.Tree, recovery.Began = other.ID, other.Tree, other.Began
	}
	return roots
}

func (p *Planner) roots(recovery *Recovery) []*apptree.Node {
	roots := make([]*apptree.Node, len(recovery.Roots))
	for i, name := range recovery.Roots {
		roots[i] = p.layout.node(name)
	}
	return roots
}

// setRoots keeps the topmost of the nodes as the recovery's roots. With none
// the recovery is over.
func (p *Planner) setRoots(recovery *Recovery, nodes []*apptree.Node) {
	for _, old := range p.roots(recovery) {
		delete(p.rootOf, old)
	}
	recovery.Roots = nil
	for _, n := range slices.SortedFunc(slices.Values(nodes), byPosition) {
		if p.covering(n) == nil {
			p.rootOf[n] = recovery
			recovery.Roots = append(recovery.Roots, n.Name)
		}
	}
	if len(recovery.Roots) == 0 {
		delete(p.state.Recoveries, recovery.ID)
	}
}

// prolongSettling makes the recoveries of one tree, and no others, wait for a
// further crash; but none longer than settle_max in all (mend 11).
func (p *Planner) prolongSettling(newest *Recovery, tree apptree.Name) {
	cluster := p.layout.definition().Cluster
	for _, recovery := range p.state.Recoveries {
		if recovery == newest || recovery.Settling && recovery.Tree == tree {
			recovery.Due = min(p.state.Time+cluster.Settle, recovery.Began+cluster.SettleMax)
		}
	}
}

// announce marks the beginning of a recovery's shutdown.
func (p *Planner) announce(recovery *Recovery) {
	recovery.Settling, recovery.Due = false, 0
	p.events.emit(Event{
		Subject: AboutRecovery, Name: string(recovery.Roots[0]), State: aggregate.Stopping, Crashed: recovery.Crashed,
		Reason: fmt.Sprintf("%s: shutting down %s", recovery.Cause, listNames(recovery.Roots)),
	})
}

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
