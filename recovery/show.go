package recovery

import (
	"coppice/aggregate"
	"coppice/apptree"
)

// showAll shows what has come up or gone down, members first, and then what
// begins to start, applications first: causes before their effects.
func (s *survey) showAll() {
	for _, n := range s.component.nodes {
		if n.Parent == nil {
			s.showEnds(n)
		}
	}
	for _, n := range s.component.nodes {
		s.showState(n, s.stateOf(n))
	}
}

func (s *survey) showEnds(n *apptree.Node) {
	for _, member := range n.Members {
		s.showEnds(member)
	}
	if state := s.stateOf(n); state != aggregate.Starting {
		s.showState(n, state)
	}
}

func (s *survey) showProcess(n *apptree.Node) { s.showState(n, s.processState(n)) }

func (s *survey) showState(n *apptree.Node, state aggregate.State) {
	if s.records.shown(n).State != state {
		s.display.show(n, state, s.reason(n, state))
	}
}

func (s *survey) stateOf(n *apptree.Node) aggregate.State {
	if n.App != nil {
		return s.appState(n)
	}
	return s.processState(n)
}

func (s *survey) processState(n *apptree.Node) aggregate.State {
	process, recovery := s.records.process(n), s.recoveries.covering(n)
	// The settling may be that of another's crash, long after this one's.
	settling := recovery != nil && recovery.Settling && process.Shown.State == aggregate.Crashed
	crashed := process.Outcome == Failed || process.Outcome == Abandoned || process.Outcome == Distrusted
	if process.Live() {
		reachable := s.state.Hosts[process.Host].State == aggregate.Up
		switch {
		case crashed && (!process.Stopping || !reachable):
			return aggregate.Crashed
		case !reachable:
			return aggregate.Unknown
		case process.Stopping || process.Stage == Ended:
			return aggregate.Stopping
		case process.Stage == Ready:
			return aggregate.Up
		}
		return aggregate.Starting
	}
	switch {
	case process.Outcome == Distrusted:
		return aggregate.Untrusted
	case process.Outcome == Abandoned, process.Unrecovered, crashed && (settling || process.Budget.NotBefore != 0):
		return aggregate.Crashed
	}
	return aggregate.Down
}

func (s *survey) appState(n *apptree.Node) aggregate.State {
	if s.recoveries.covering(n) != nil {
		return s.records.shown(n).State // the recovery shows it
	}
	readiness := s.starts.readinessOf(n)
	if readiness.kind != ready && readiness.kind != stopped && n.Contains(readiness.culprit) {
		state := s.processState(readiness.culprit)
		if state == aggregate.Unknown || readiness.kind == blocked && (state == aggregate.Untrusted || state == aggregate.Crashed) {
			return state
		}
	}
	switch {
	case !s.starts.live(n), readiness.kind == stopped:
		return aggregate.Down
	case readiness.kind == ready:
		return aggregate.Up
	}
	return aggregate.Starting
}
