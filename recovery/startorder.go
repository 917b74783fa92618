package recovery

import (
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// readiness says whether those that wait for a node may start, and if not, which process
// holds them up.
type readiness struct {
	kind    readinessKind
	culprit *apptree.Node
}

// readinessKind is ordered from the best to the worst.
type readinessKind uint8

const (
	// ready: nobody need wait for it.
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

// or returns the worse of two, and a of two alike.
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

// startOrder says, for one component, what a start must wait for: a process starts only
// when no recovery covers it, and all that comes before it is ready or may be passed over.
// Like stopOrder, it caches its answers.
type startOrder struct {
	layout     *layout
	records    *records
	recoveries *recoveries
	placer     *placer

	stops     *stopOrder
	component *component
	// answers has one item for each node of the component, once any is needed.
	answers []startAnswers
}

func (o *startOrder) reset(component *component) { o.component, o.answers = component, nil }

// mayStart reports whether a process lacks nothing but a host.
func (o *startOrder) mayStart(n *apptree.Node) bool {
	process := o.records.process(n)
	return !process.Live() && !o.records.keptStopped(process) && !process.Paused && process.Budget.NotBefore == 0 &&
		(process.Outcome == Unremarkable || process.Outcome == Failed) &&
		o.recoveries.covering(n) == nil && !o.records.changing(n) && o.prerequisites(n).kind == ready
}

func (o *startOrder) readinessOf(n *apptree.Node) readiness {
	return o.answersFor(n).readiness.get(func() readiness {
		if n.App != nil {
			return o.appReadiness(n)
		}
		return o.processReadiness(n)
	})
}

func (o *startOrder) processReadiness(n *apptree.Node) readiness {
	process := o.records.process(n)
	own := readiness{coming, n}
	switch {
	case process.Budget.Chronic:
		own.kind = blocked
	case n.Process.StartRetries != nil && (process.Budget.Streak > 0 || process.Spell.Chronic):
		// Its few retries may be for want of just the process that waits for it.
		own.kind = blocked
	case process.Budget.Streak > 1:
		own.kind = failing
	}
	switch {
	case o.records.keptStopped(process):
		return readiness{stopped, n}
	case process.Outcome == Abandoned || process.Outcome == Distrusted || process.Unrecovered:
		return readiness{blocked, n}
	case process.Live() && o.records.unreachable(process):
		return readiness{blocked, n}
	case o.recoveries.covering(n) != nil:
		if left := o.stops.leftBelow(o.recoveries.rootAbove(n)); left.kind == stuck {
			return readiness{blocked, left.culprit}
		}
		return own
	case process.Outcome == Finished && !process.Live():
		return readiness{}
	case process.Stage == Ready && o.records.host(process.Host).State == aggregate.Up:
		return readiness{}
	case process.Live():
		return own
	case process.Paused:
		return readiness{stopped, n}
	case o.prerequisites(n).kind != ready:
		return o.prerequisites(n).or(own)
	}
	return own.or(readiness{o.placer.place(n).kind, n})
}

// appReadiness is ready when the critical members are, the others are ready or passed
// over, and at least one member is ready. Once the application has been up, the members
// that are not critical no longer count.
func (o *startOrder) appReadiness(n *apptree.Node) (all readiness) {
	passedOver := blocked
	if o.records.app(n).Established {
		passedOver = coming
	}
	best := o.readinessOf(n.Members[0])
	for _, member := range n.Members {
		one := o.readinessOf(member)
		if one.kind < best.kind {
			best = one
		}
		if !member.Critical {
			one = one.passOverFrom(passedOver)
		}
		all = all.or(one)
	}
	return all.or(best)
}

// prerequisites is the readiness of all that must be ready before n starts.
func (o *startOrder) prerequisites(n *apptree.Node) readiness {
	if n == nil {
		return readiness{}
	}
	return o.answersFor(n).prerequisites.get(func() readiness {
		prerequisites := o.prerequisites(n.Parent).or(o.sequenceUpTo(n.Previous))
		for _, needed := range n.Needs {
			prerequisites = prerequisites.or(o.readinessOf(needed))
		}
		for _, earlier := range n.After {
			prerequisites = prerequisites.or(o.readinessOf(earlier).passOverFrom(blocked))
		}
		return prerequisites
	})
}

// sequenceUpTo is the readiness of n and the members before it, as far as the next member
// must wait for them. In an application that has been up, nobody waits out the back-off of
// a member that is not critical.
func (o *startOrder) sequenceUpTo(n *apptree.Node) readiness {
	if n == nil {
		return readiness{}
	}
	return o.answersFor(n).sequenceUpTo.get(func() readiness {
		before, one := o.sequenceUpTo(n.Previous), o.readinessOf(n)
		switch {
		case n.Critical:
		case o.records.app(n.Parent).Established:
			one = one.passOverFrom(failing)
		default:
			one = one.passOverFrom(blocked)
		}
		return before.or(one)
	})
}

// live reports whether any process at or below n may be running.
func (o *startOrder) live(n *apptree.Node) bool {
	if n.Process != nil {
		return o.records.process(n).Live()
	}
	return o.answersFor(n).live.get(func() bool { return slices.ContainsFunc(n.Members, o.live) })
}

type startAnswers struct {
	readiness, prerequisites, sequenceUpTo cached[readiness]
	live                                   cached[bool]
}

func (o *startOrder) answersFor(n *apptree.Node) *startAnswers {
	if o.answers == nil {
		o.answers = make([]startAnswers, len(o.component.nodes))
	}
	return &o.answers[o.layout.slot(n)]
}
