package recovery

import "coppice/apptree"

// survey answers questions about the order on one component, and remembers the
// answers. It is stale once a process starts or ends, or a recovery does.
type survey struct {
	*Planner
	component *component
	memos     []memo
	change    cached[Obstacle]
	left      map[*Recovery]remains
}

type memo struct {
	own, later, tail, outer              cached[remains]
	readiness, prerequisites, passedUpTo cached[readiness]
	live                                 cached[bool]
}

type cached[T any] struct {
	known bool
	value T
}

func (c *cached[T]) get(compute func() T) T {
	if !c.known {
		c.value, c.known = compute(), true
	}
	return c.value
}

func (p *Planner) survey(component *component) *survey {
	return &survey{Planner: p, component: component, memos: make([]memo, len(component.nodes)), left: map[*Recovery]remains{}}
}

func (s *survey) memo(n *apptree.Node) *memo { return &s.memos[s.layout.slot(n)] }

// remains says what is left of the doomed processes among some nodes, and
// names one that is.
type remains struct {
	kind    remainsKind
	culprit *apptree.Node
}

type remainsKind uint8

const (
	allGone remainsKind = iota
	// stuck: what is left cannot be reached, or waits for something that cannot.
	stuck
	// busy: something is left that will stop by itself.
	busy
)

func (r remains) or(other remains) remains {
	if other.kind > r.kind {
		return other
	}
	return r
}

// passOver is how remains count for those whom they may not block.
func (r remains) passOver() remains {
	if r.kind == stuck {
		return remains{}
	}
	return r
}

// own is what is left at or below n.
func (s *survey) own(n *apptree.Node) remains {
	return s.memo(n).own.get(func() (left remains) {
		if n.App != nil {
			for _, member := range n.Members {
				left = left.or(s.asMember(member))
			}
			return left
		}
		process := s.records.process(n)
		switch {
		case !process.Live() || s.recoveries.covering(n) == nil:
			return remains{}
		case s.records.unreachable(process), s.records.pauseForbidsStop(process) && !process.Stopping:
			return remains{stuck, n}
		case !process.Stopping && s.later(n).kind == stuck:
			return s.later(n)
		}
		return remains{busy, n}
	})
}

// leftOf is what a whole recovery has yet to shut down.
func (s *survey) leftOf(recovery *Recovery) remains {
	left, known := s.left[recovery]
	if !known {
		for _, root := range s.recoveries.roots(recovery) {
			left = left.or(s.own(root))
		}
		s.left[recovery] = left
	}
	return left
}

// asMember is what is left of n in its application's eyes. Only a critical
// member holds up the application's shutdown when it is stuck.
func (s *survey) asMember(n *apptree.Node) remains {
	if n.Critical && s.recoveries.covering(n.Parent) != nil {
		return s.own(n)
	}
	return s.own(n).passOver()
}

// later is what is left of all that starts after n, and so stops before it.
func (s *survey) later(n *apptree.Node) remains {
	if n == nil {
		return remains{}
	}
	return s.memo(n).later.get(func() remains {
		return s.tail(n.Next).or(s.dependants(n)).or(s.later(n.Parent))
	})
}

// tail is what is left of n, of the members after it, and of their dependants.
func (s *survey) tail(n *apptree.Node) remains {
	if n == nil {
		return remains{}
	}
	return s.memo(n).tail.get(func() remains {
		return s.tail(n.Next).or(s.outer(n)).or(s.asMember(n))
	})
}

// outer is what is left of the dependants of anything at or below n.
func (s *survey) outer(n *apptree.Node) remains {
	return s.memo(n).outer.get(func() remains {
		left := s.dependants(n)
		for _, member := range n.Members {
			left = left.or(s.outer(member))
		}
		return left
	})
}

// dependants is what is left of those that name n in needs or after, and of
// all that follows them. A stuck dependant never holds up what it depends on.
func (s *survey) dependants(n *apptree.Node) (left remains) {
	for _, list := range [][]*apptree.Node{n.NeededBy, n.Before} {
		for _, dependant := range list {
			left = left.or(s.later(dependant).passOver()).or(s.outer(dependant)).or(s.own(dependant).passOver())
		}
	}
	return left
}

// unfinished returns the roots that a recovery must keep. While any is busy
// that is all of them: a recovery starts nothing until its shutdown is
// complete. After that it keeps only what is stuck, which so catches up with
// the restart when it can be reached again.
func (s *survey) unfinished(roots []*apptree.Node) []*apptree.Node {
	var kept []*apptree.Node
	for _, root := range roots {
		if s.own(root).kind == busy {
			return roots
		}
		kept = s.appendStuck(kept, root)
	}
	return kept
}

func (s *survey) appendStuck(list []*apptree.Node, n *apptree.Node) []*apptree.Node {
	if s.own(n).kind == stuck {
		return append(list, n)
	}
	for _, member := range n.Members {
		list = s.appendStuck(list, member)
	}
	return list
}
