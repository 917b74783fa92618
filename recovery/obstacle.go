package recovery

import (
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// Obstacle is what a node waits for. The zero value is nothing but itself.
type Obstacle struct {
	Kind ObstacleKind
	// Process is set for the kinds that wait for a process, and Hosts for the others.
	Process *apptree.Node
	Hosts   []apptree.HostName
}

// ObstacleKind is the rule by which something waits.
type ObstacleKind uint8

// The kinds of obstacle.
const (
	// NotReady: the process must be ready first.
	NotReady ObstacleKind = 1
	// NotStopped: the process must be gone first.
	NotStopped ObstacleKind = 2
	// Missing: the application is up without the process.
	Missing ObstacleKind = 3
	// OutOfReach: it may still run on the host.
	OutOfReach ObstacleKind = 4
	// NoHost: none of the hosts can take it.
	NoHost ObstacleKind = 5
)

func (s *survey) obstacle(n *apptree.Node) Obstacle {
	if n.Process != nil {
		return s.processObstacle(n)
	}
	switch readiness := s.starts.readinessOf(n); {
	case s.recoveries.covering(n) != nil:
		return s.shutdownObstacle(n)
	case s.state.Halted, s.records.allStoppedByOperator(n):
	case readiness.kind != ready:
		return Obstacle{Kind: NotReady, Process: readiness.culprit}
	case s.missing(n) != nil:
		return Obstacle{Kind: Missing, Process: s.missing(n)}
	}
	return Obstacle{}
}

func (s *survey) processObstacle(n *apptree.Node) Obstacle {
	process := s.records.process(n)
	switch {
	case process.Live() && s.state.Hosts[process.Host].State != aggregate.Up:
		return Obstacle{Kind: OutOfReach, Hosts: []apptree.HostName{process.Host}}
	case process.Live() && s.recoveries.covering(n) != nil && !process.Stopping && !s.records.pauseForbidsStop(process) && s.stops.leftAfter(n).kind != allGone:
		return Obstacle{Kind: NotStopped, Process: s.stops.leftAfter(n).culprit}
	case process.Live(), process.Paused, s.records.keptStopped(process), process.Budget.NotBefore != 0, process.Outcome > Failed:
	case s.recoveries.covering(n) != nil:
		return s.shutdownObstacle(n)
	case s.records.changing(n):
		return s.changeObstacle()
	case s.starts.prerequisites(n).kind != ready:
		return Obstacle{Kind: NotReady, Process: s.starts.prerequisites(n).culprit}
	case s.placer.place(n).kind != ready:
		return Obstacle{Kind: NoHost, Hosts: n.Process.Hosts}
	}
	return Obstacle{}
}

// changeObstacle is the process that keeps the next definition waiting.
func (s *survey) changeObstacle() Obstacle {
	return s.change.get(func() Obstacle {
		if i := slices.IndexFunc(s.layout.nodes(), func(n *apptree.Node) bool { return s.records.changing(n) && s.records.process(n).Live() }); i >= 0 {
			return Obstacle{Kind: NotStopped, Process: s.layout.nodes()[i]}
		}
		return Obstacle{}
	})
}

func (s *survey) shutdownObstacle(n *apptree.Node) Obstacle {
	left := s.stops.leftBelow(s.recoveries.rootAbove(n))
	if left.kind == allGone {
		left = s.stops.leftOf(s.recoveries.covering(n))
	}
	if left.kind == allGone {
		return Obstacle{}
	}
	return Obstacle{Kind: NotStopped, Process: left.culprit}
}
