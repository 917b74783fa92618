package recovery

import (
	"coppice/aggregate"
	"coppice/apptree"
)

// These methods of describer work out the state that a node is to show.

func (d *describer) stateOf(n *apptree.Node) aggregate.State {
	if n.App != nil {
		return d.appState(n)
	}
	return d.processState(n)
}

func (d *describer) processState(n *apptree.Node) aggregate.State {
	process, recovery := d.records.process(n), d.recoveries.covering(n)
	// The settling may be that of another's crash, long after this one's.
	settling := recovery != nil && recovery.Settling && process.Shown.State == aggregate.Crashed
	crashed := process.Outcome == Failed || process.Outcome == Abandoned || process.Outcome == Distrusted
	if process.Live() {
		reachable := d.records.host(process.Host).State == aggregate.Up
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

func (d *describer) appState(n *apptree.Node) aggregate.State {
	if d.recoveries.covering(n) != nil {
		return d.records.shown(n).State // the recovery shows it
	}
	readiness := d.starts.readinessOf(n)
	if readiness.kind != ready && readiness.kind != stopped && n.Contains(readiness.culprit) {
		state := d.processState(readiness.culprit)
		if state == aggregate.Unknown || readiness.kind == blocked && (state == aggregate.Untrusted || state == aggregate.Crashed) {
			return state
		}
	}
	switch {
	case !d.starts.live(n), readiness.kind == stopped:
		return aggregate.Down
	case readiness.kind == ready:
		return aggregate.Up
	}
	return aggregate.Starting
}
