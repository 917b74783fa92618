package recovery

import "coppice/apptree"

// remains says what is left, among some nodes, of the processes that a recovery shuts
// down. The culprit is one of those that are left.
type remains struct {
	kind    remainsKind
	culprit *apptree.Node
}

type remainsKind uint8

const (
	// allGone: nothing is left.
	allGone remainsKind = iota
	// stuck: what is left cannot be reached, or waits for something that cannot.
	stuck
	// busy: something is left that will stop by itself.
	busy
)

// or returns the one that holds up a shutdown more surely, and r of two alike.
func (r remains) or(other remains) remains {
	if other.kind > r.kind {
		return other
	}
	return r
}

// passOver counts what is stuck as gone, for those that must not wait for it.
func (r remains) passOver() remains {
	if r.kind == stuck {
		return remains{}
	}
	return r
}

// stopOrder says, for one component, what a stop must wait for: a process stops only after
// all that starts after it is gone, except what is stuck and not critical. It caches its
// answers, and so is out of date once a process starts or ends, or a recovery does.
type stopOrder struct {
	layout     *layout
	records    *records
	recoveries *recoveries

	component *component
	// answers has one item for each node of the component, once any is needed.
	answers    []stopAnswers
	byRecovery map[*Recovery]remains
}

// stopOrder returns the order of stops in a component, as things stand.
func (r *recoveries) stopOrder(component *component) stopOrder {
	return stopOrder{layout: r.layout, records: r.records, recoveries: r, component: component}
}

func (o *stopOrder) reset(component *component) {
	o.component, o.answers, o.byRecovery = component, nil, nil
}

// leftBelow is what is left at or below n.
func (o *stopOrder) leftBelow(n *apptree.Node) remains {
	return o.answersFor(n).below.get(func() (left remains) {
		if n.App != nil {
			for _, member := range n.Members {
				left = left.or(o.leftAsMember(member))
			}
			return left
		}
		process := o.records.process(n)
		switch {
		case !process.Live() || o.recoveries.covering(n) == nil:
			return remains{}
		case o.records.unreachable(process), o.records.pauseForbidsStop(process) && !process.Stopping:
			return remains{stuck, n}
		case !process.Stopping && o.leftAfter(n).kind == stuck:
			return o.leftAfter(n)
		}
		return remains{busy, n}
	})
}

// leftOf is what a whole recovery has yet to shut down.
func (o *stopOrder) leftOf(recovery *Recovery) remains {
	left, known := o.byRecovery[recovery]
	if !known {
		for _, root := range o.recoveries.roots(recovery) {
			left = left.or(o.leftBelow(root))
		}
		makeMap(&o.byRecovery)
		o.byRecovery[recovery] = left
	}
	return left
}

// leftAsMember is what is left of n, as far as its application must wait for it. A member
// that is stuck holds up the application's shutdown only if it is critical.
func (o *stopOrder) leftAsMember(n *apptree.Node) remains {
	if n.Critical && o.recoveries.covering(n.Parent) != nil {
		return o.leftBelow(n)
	}
	return o.leftBelow(n).passOver()
}

// leftAfter is what is left of all that starts after n, and so stops before it.
func (o *stopOrder) leftAfter(n *apptree.Node) remains {
	if n == nil {
		return remains{}
	}
	return o.answersFor(n).after.get(func() remains {
		return o.leftFrom(n.Next).or(o.leftOfDependants(n)).or(o.leftAfter(n.Parent))
	})
}

// leftFrom is what is left of n, of the members after it, and of their dependants.
func (o *stopOrder) leftFrom(n *apptree.Node) remains {
	if n == nil {
		return remains{}
	}
	return o.answersFor(n).from.get(func() remains {
		return o.leftFrom(n.Next).or(o.leftOfDependantsBelow(n)).or(o.leftAsMember(n))
	})
}

// leftOfDependantsBelow is what is left of the dependants of anything at or below n.
func (o *stopOrder) leftOfDependantsBelow(n *apptree.Node) remains {
	return o.answersFor(n).dependantsBelow.get(func() remains {
		left := o.leftOfDependants(n)
		for _, member := range n.Members {
			left = left.or(o.leftOfDependantsBelow(member))
		}
		return left
	})
}

// leftOfDependants is what is left of those that name n in needs or after, and of
// all that follows them. A stuck dependant never holds up what it depends on.
func (o *stopOrder) leftOfDependants(n *apptree.Node) (left remains) {
	for _, list := range [][]*apptree.Node{n.NeededBy, n.Before} {
		for _, dependant := range list {
			left = left.or(o.leftAfter(dependant).passOver()).or(o.leftOfDependantsBelow(dependant)).or(o.leftBelow(dependant).passOver())
		}
	}
	return left
}

// unfinished returns the roots that a recovery must keep. While any is busy that is all of
// them, since a recovery starts nothing until its shutdown is complete. After that it
// keeps only what is stuck, which is thereby restarted once it can be reached again.
func (o *stopOrder) unfinished(roots []*apptree.Node) []*apptree.Node {
	var kept []*apptree.Node
	for _, root := range roots {
		if o.leftBelow(root).kind == busy {
			return roots
		}
		kept = o.appendStuck(kept, root)
	}
	return kept
}

func (o *stopOrder) appendStuck(list []*apptree.Node, n *apptree.Node) []*apptree.Node {
	if o.leftBelow(n).kind == stuck {
		return append(list, n)
	}
	for _, member := range n.Members {
		list = o.appendStuck(list, member)
	}
	return list
}

type stopAnswers struct{ below, after, from, dependantsBelow cached[remains] }

func (o *stopOrder) answersFor(n *apptree.Node) *stopAnswers {
	if o.answers == nil {
		o.answers = make([]stopAnswers, len(o.component.nodes))
	}
	return &o.answers[o.layout.slot(n)]
}
