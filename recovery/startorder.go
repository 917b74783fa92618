package recovery

import (
	"coppice/aggregate"
	"coppice/apptree"
)

// readiness says whether those who wait for a node may go ahead, and if not,
// which process is the cause.
type readiness struct {
	kind    readinessKind
	culprit *apptree.Node
}

type readinessKind uint8

const (
	ready readinessKind = iota
	// coming: it will be ready soon, if all goes well.
	coming
	// failing: it backs off between crashes.
	failing
	// blocked: it waits for a host, a retry or an operator.
	blocked
	// stopped: an operator stopped it, or something that it waits for.
	stopped
)

func (a readiness) or(b readiness) readiness {
	if b.kind > a.kind {
		return b
	}
	return a
}

// passOverFrom lets a readiness of that kind, or a worse one, count as ready.
func (a readiness) passOverFrom(kind readinessKind) readiness {
	if a.kind >= kind {
		return readiness{}
	}
	return a
}

func (s *survey) readiness(n *apptree.Node) readiness {
	return s.memo(n).readiness.get(func() readiness {
		if n.App != nil {
			return s.appReadiness(n)
		}
		return s.processReadiness(n)
	})
}

func (s *survey) processReadiness(n *apptree.Node) readiness {
	process := s.records.process(n)
	own := readiness{coming, n}
	switch {
	case process.Budget.Chronic:
		own.kind = blocked
	case process.Budget.Streak > 1:
		own.kind = failing
	}
	switch {
	case s.records.keptStopped(process):
		return readiness{stopped, n}
	case process.Outcome == Abandoned || process.Outcome == Distrusted || process.Unrecovered:
		return readiness{blocked, n}
	case process.Live() && s.records.unreachable(process):
		return readiness{blocked, n}
	case s.recoveries.covering(n) != nil:
		if left := s.own(s.recoveries.rootAbove(n)); left.kind == stuck {
			return readiness{blocked, left.culprit}
		}
		return own
	case process.Outcome == Finished && !process.Live():
		return readiness{}
	case process.Stage == Ready && s.state.Hosts[process.Host].State == aggregate.Up:
		return readiness{}
	case process.Live():
		return own
	case process.Paused:
		return readiness{stopped, n}
	case s.prerequisites(n).kind != ready:
		return s.prerequisites(n).or(own)
	}
	return own.or(readiness{s.placer.place(n).kind, n})
}

// appReadiness is ready when the critical members are, the others are ready or
// passed over, and at least one member is ready. Once the application is
// established, the others no longer count.
func (s *survey) appReadiness(n *apptree.Node) (all readiness) {
	patience := blocked
	if s.state.Apps[n.Name].Established {
		patience = coming
	}
	best := s.readiness(n.Members[0])
	for _, member := range n.Members {
		one := s.readiness(member)
		if one.kind < best.kind {
			best = one
		}
		if !member.Critical {
			one = one.passOverFrom(patience)
		}
		all = all.or(one)
	}
	return all.or(best)
}

// prerequisites is the readiness of all that must be ready before n starts.
func (s *survey) prerequisites(n *apptree.Node) readiness {
	if n == nil {
		return readiness{}
	}
	return s.memo(n).prerequisites.get(func() readiness {
		prerequisites := s.prerequisites(n.Parent).or(s.passedUpTo(n.Previous))
		for _, needed := range n.Needs {
			prerequisites = prerequisites.or(s.readiness(needed))
		}
		for _, earlier := range n.After {
			prerequisites = prerequisites.or(s.readiness(earlier).passOverFrom(blocked))
		}
		return prerequisites
	})
}

// passedUpTo is the readiness of n and the members before it, in the eyes of
// the next. Within an established application, nobody waits out the back-off
// of a member that is not critical.
func (s *survey) passedUpTo(n *apptree.Node) readiness {
	if n == nil {
		return readiness{}
	}
	return s.memo(n).passedUpTo.get(func() readiness {
		before, one := s.passedUpTo(n.Previous), s.readiness(n)
		switch {
		case n.Critical:
		case s.state.Apps[n.Parent.Name].Established:
			one = one.passOverFrom(failing)
		default:
			one = one.passOverFrom(blocked)
		}
		return before.or(one)
	})
}

// mayStart reports whether a process lacks nothing but a host.
func (s *survey) mayStart(n *apptree.Node) bool {
	process := s.records.process(n)
	return !process.Live() && !s.records.keptStopped(process) && !process.Paused && process.Budget.NotBefore == 0 &&
		(process.Outcome == Unremarkable || process.Outcome == Failed) &&
		s.recoveries.covering(n) == nil && !s.records.changing(n) && s.prerequisites(n).kind == ready
}
