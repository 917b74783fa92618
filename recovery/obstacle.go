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

func (d *describer) obstacle(n *apptree.Node) Obstacle {
	if n.Process != nil {
		return d.processObstacle(n)
	}
	switch readiness := d.starts.readinessOf(n); {
	case d.recoveries.covering(n) != nil:
		return d.shutdownObstacle(n)
	case d.records.halted(), d.records.allStoppedByOperator(n):
	case readiness.kind != ready:
		return Obstacle{Kind: NotReady, Process: readiness.culprit}
	case d.missing(n) != nil:
		return Obstacle{Kind: Missing, Process: d.missing(n)}
	}
	return Obstacle{}
}

func (d *describer) processObstacle(n *apptree.Node) Obstacle {
	process := d.records.process(n)
	switch {
	case process.Live() && d.records.host(process.Host).State != aggregate.Up:
		return Obstacle{Kind: OutOfReach, Hosts: []apptree.HostName{process.Host}}
	case process.Live() && d.recoveries.covering(n) != nil && !process.Stopping && !d.records.pauseForbidsStop(process) &&
		d.stops.leftAfter(n).kind != allGone:
		return Obstacle{Kind: NotStopped, Process: d.stops.leftAfter(n).culprit}
	case process.Live(), process.Paused, d.records.keptStopped(process), process.Budget.NotBefore != 0, process.Outcome > Failed:
	case d.recoveries.covering(n) != nil:
		return d.shutdownObstacle(n)
	case d.records.changing(n):
		return d.changeObstacle()
	case d.starts.prerequisites(n).kind != ready:
		return Obstacle{Kind: NotReady, Process: d.starts.prerequisites(n).culprit}
	case d.placer.place(n).kind != ready:
		return Obstacle{Kind: NoHost, Hosts: n.Process.Hosts}
	}
	return Obstacle{}
}

// changeObstacle is the process that keeps the next definition waiting.
func (d *describer) changeObstacle() Obstacle {
	return d.changeWait.get(func() Obstacle {
		if i := slices.IndexFunc(d.layout.nodes(), func(n *apptree.Node) bool { return d.records.changing(n) && d.records.process(n).Live() }); i >= 0 {
			return Obstacle{Kind: NotStopped, Process: d.layout.nodes()[i]}
		}
		return Obstacle{}
	})
}

func (d *describer) shutdownObstacle(n *apptree.Node) Obstacle {
	left := d.stops.leftBelow(d.recoveries.rootAbove(n))
	if left.kind == allGone {
		left = d.stops.leftOf(d.recoveries.covering(n))
	}
	if left.kind == allGone {
		return Obstacle{}
	}
	return Obstacle{Kind: NotStopped, Process: left.culprit}
}
