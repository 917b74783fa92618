package apptree

import (
	"fmt"
	"strings"
)

// StartOrder lists all processes so that each comes after everything it waits
// for. Among the possible orders it stays close to that of Nodes.
func (d *Definition) StartOrder() []Name {
	return walkOrder(d, func([]wait) {})
}

// moment is the beginning or the end of a node's start. With two moments for
// each node, waiting for a whole application takes one edge, and every
// impossible order is a cycle.
type moment struct {
	node *Node
	up   bool
}

func (m moment) index() int {
	if m.up {
		return 2*m.node.Position + 1
	}
	return 2 * m.node.Position
}

type waitReason uint8

const (
	forItself waitReason = iota
	forParent
	forMember
	forPrevious
	forNeeds
	forAfter
)

// wait says that a moment of the node from cannot come before the moment to.
type wait struct {
	from   *Node
	to     moment
	reason waitReason
}

func (m moment) waits() []wait {
	n := m.node
	var waits []wait
	untilUp := func(reason waitReason, others ...*Node) {
		for _, other := range others {
			waits = append(waits, wait{n, moment{other, true}, reason})
		}
	}
	if m.up {
		waits = append(waits, wait{n, moment{n, false}, forItself})
		untilUp(forMember, n.Members...)
		return waits
	}
	if n.Parent != nil {
		waits = append(waits, wait{n, moment{n.Parent, false}, forParent})
	}
	if n.Previous != nil {
		untilUp(forPrevious, n.Previous)
	}
	untilUp(forNeeds, n.Needs...)
	untilUp(forAfter, n.After...)
	return waits
}

// orderWalk is a depth-first search along waits.
type orderWalk struct {
	// depth is, for each moment, 0 before its visit, finished after it, and in
	// between 1 + the length of the path that led to it.
	depth   []int
	path    []wait
	order   []Name
	onCycle func([]wait)
	// reported counts the leading waits of path that a further cycle must avoid.
	// Reporting only cycles that share no wait keeps the messages few and the work linear.
	reported int
}

const finished = -1

func walkOrder(d *Definition, onCycle func([]wait)) []Name {
	w := orderWalk{depth: make([]int, 2*len(d.Nodes)), onCycle: onCycle}
	for _, node := range d.Nodes {
		if up := (moment{node, true}); w.depth[up.index()] == 0 {
			w.visit(up)
		}
	}
	return w.order
}

func (w *orderWalk) visit(m moment) {
	w.depth[m.index()] = len(w.path) + 1
	for _, next := range m.waits() {
		w.path = append(w.path, next)
		switch depth := w.depth[next.to.index()]; {
		case depth == 0:
			w.visit(next.to)
		case depth > w.reported:
			w.onCycle(w.path[depth-1:])
			w.reported = len(w.path)
		}
		w.path = w.path[:len(w.path)-1]
		w.reported = min(w.reported, len(w.path))
	}
	w.depth[m.index()] = finished
	if m.up && m.node.Process != nil {
		w.order = append(w.order, m.node.Name)
	}
}

func (b *treeBuilder) checkOrder() { walkOrder(b.def, b.failOrder) }

// failOrder spells out a cycle, beginning at its first needs or after. It has one, since
// the tree alone cannot form a cycle.
func (b *treeBuilder) failOrder(cycle []wait) {
	first := 0
	for cycle[first].reason != forNeeds && cycle[first].reason != forAfter {
		first++
	}
	var steps []string
	for i := range cycle {
		if step := cycle[(first+i)%len(cycle)]; step.reason != forItself {
			steps = append(steps, step.String())
		}
	}
	culprit, key := cycle[first], "needs"
	if culprit.reason == forAfter {
		key = "after"
	}
	b.faults.fail(b.declared.lineOf(b.declared.origin(culprit.from, key), culprit.to.node.Name),
		"order cycle: %s; remove one of these links, or reorder the members", strings.Join(abridge(steps), ", "))
}

func (w wait) String() string {
	from, to := quote(w.from.Name), quote(w.to.node.Name)
	switch w.reason {
	case forParent:
		return fmt.Sprintf("%s starts as a member of %s", from, to)
	case forMember:
		return fmt.Sprintf("%s waits for its member %s", from, to)
	case forPrevious:
		return fmt.Sprintf("%s follows %s in %s", from, to, quote(w.from.Parent.Name))
	case forNeeds:
		return fmt.Sprintf("%s needs %s", from, to)
	default:
		return fmt.Sprintf("%s is after %s", from, to)
	}
}
