package recovery

import (
	"cmp"
	"fmt"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// These methods of describer say in words why a node is in its state.

func (d *describer) reason(n *apptree.Node, state aggregate.State) string {
	if n.App != nil {
		return d.appReason(n, state)
	}
	process := d.records.process(n)
	if process.Paused && !process.Held {
		paused := fmt.Sprintf("paused; `coppice resume %s` ends that", n.Name)
		if process.Unrecovered {
			return process.Evidence + "; " + paused
		}
		if state == aggregate.Unknown {
			return d.liveReason(n, state) + "; " + paused
		}
		if recovery := d.recoveries.covering(n); recovery != nil && process.Live() {
			return fmt.Sprintf("%s, and lets it stop: %s", paused, recovery.Cause)
		}
		if problem := d.problem(n); problem != "" {
			return problem + "; " + paused
		}
		return paused
	}
	if process.Live() {
		return d.liveReason(n, state)
	}
	spec, wait := n.Process, (process.Budget.NotBefore - d.records.now()).Round(time.Millisecond)
	switch {
	case process.Held && spec.Manual:
		return fmt.Sprintf("it has autostart = false; `coppice start %s` starts it", n.Name)
	case process.Held:
		return fmt.Sprintf("stopped by an operator; `coppice start %s` starts it", n.Name)
	case d.records.halted():
		return "everything is shut down"
	case process.Outcome == Finished:
		return "finished: " + process.Evidence
	case process.Outcome == Abandoned:
		return fmt.Sprintf("%s; restart is \"never\", so it waits for `coppice start %s`", process.Evidence, n.Name)
	case process.Outcome == Distrusted:
		retry := ""
		if spec.Retry != apptree.Never {
			retry = fmt.Sprintf("after %s, or ", spec.Retry)
		}
		why := fmt.Sprintf("it crashed more than %d times within %s", spec.MaxRestarts, spec.RestartWindow)
		if process.Budget.Hopeless != 0 {
			why = "it cannot work as it is"
		} else if spec.StartRetries != nil {
			why = fmt.Sprintf("it failed to start more often than its start_retries of %d allow", *spec.StartRetries)
		}
		return fmt.Sprintf("%s; %s, and is tried again %son `coppice clear %s`", process.Evidence, why, retry, n.Name)
	case process.Budget.NotBefore != 0 && spec.StartRetries != nil && process.Budget.Streak == 0:
		return fmt.Sprintf("%s; backing off for %s, since it ended so soon", process.Evidence, wait)
	case process.Budget.NotBefore != 0 && spec.StartRetries != nil:
		return fmt.Sprintf("%s, before it was ready; backing off for %s before retry %d of %d", process.Evidence, wait, process.Budget.Streak, *spec.StartRetries)
	case process.Budget.NotBefore != 0:
		return fmt.Sprintf("%s; backing off for %s after %d crashes in a row", process.Evidence, wait, process.Budget.Streak)
	case state == aggregate.Crashed:
		return process.Evidence
	case d.recoveries.covering(n) != nil:
		return d.shutdownReason(n)
	case d.records.changing(n):
		return "waits for the new definition to come into force" + d.changeWaitsFor()
	case d.starts.prerequisites(n).kind != ready:
		return d.waitsFor(d.starts.prerequisites(n).culprit)
	}
	if place := d.placer.place(n); place.kind != ready {
		return place.obstacle
	}
	return cmp.Or(process.Cause, "about to start")
}

func (d *describer) liveReason(n *apptree.Node, state aggregate.State) string {
	process := d.records.process(n)
	hostReason := d.hostDescriber.reason(process.Host)
	switch {
	case state == aggregate.Unknown && d.records.host(process.Host).Lease == Fenced:
		return fmt.Sprintf("it may still run on host %s: the deciders do not hear its monitor, and the end of a lease stops only movable processes", process.Host)
	case state == aggregate.Unknown:
		return fmt.Sprintf("it may still run on host %s: %s", process.Host, hostReason)
	case state == aggregate.Crashed && d.records.host(process.Host).State != aggregate.Up:
		return fmt.Sprintf("%s; its stop is not verified: %s", process.Evidence, hostReason)
	case state == aggregate.Crashed:
		return process.Evidence
	case state == aggregate.Stopping && d.recoveries.covering(n) == nil:
		return "it has finished; stopping what it left behind"
	case state == aggregate.Stopping:
		return d.recoveries.covering(n).Cause
	case d.recoveries.covering(n) != nil:
		if later := d.stops.leftAfter(n); later.kind != allGone {
			return fmt.Sprintf("%s; it stops after %s", d.recoveries.covering(n).Cause, d.nameRemains(later))
		}
		return d.recoveries.covering(n).Cause + "; it is about to stop"
	case d.problem(n) != "":
		return d.problem(n)
	case state == aggregate.Starting && process.Cause != "":
		return process.Cause
	case state == aggregate.Starting && n.Process.Oneshot:
		return "running to its end"
	case state == aggregate.Starting:
		return "not ready yet"
	}
	return ""
}

func (d *describer) appReason(n *apptree.Node, state aggregate.State) string {
	readiness := d.starts.readinessOf(n)
	switch {
	case d.recoveries.covering(n) != nil:
		return d.shutdownReason(n)
	case d.records.halted():
		return "everything is shut down"
	case d.records.allStoppedByOperator(n) && allManual(n):
		return fmt.Sprintf("its processes have autostart = false; `coppice start %s` starts them", n.Name)
	case readiness.kind == stopped && d.records.allStoppedByOperator(n):
		return fmt.Sprintf("stopped by an operator; `coppice start %s` starts it", n.Name)
	case readiness.kind != ready:
		return d.waitsFor(readiness.culprit)
	}
	if missing := d.missing(n); missing != nil {
		return fmt.Sprintf("degraded: %s is %s", missing.Name, d.processState(missing))
	}
	if unreliable := d.unreliable(n); unreliable != nil {
		return fmt.Sprintf("degraded: %s: %s", unreliable.Name, d.problem(unreliable))
	}
	if state == aggregate.Down {
		return "all of its members have finished"
	}
	return ""
}

func (d *describer) shutdownReason(n *apptree.Node) string {
	recovery := d.recoveries.covering(n)
	left := d.stops.leftBelow(d.recoveries.rootAbove(n))
	if left.kind == allGone {
		left = d.stops.leftOf(recovery)
	}
	if left.kind == allGone || recovery.Settling {
		return recovery.Cause
	}
	return fmt.Sprintf("%s; the shutdown waits for %s", recovery.Cause, d.nameRemains(left))
}

func (d *describer) nameRemains(left remains) string {
	if d.records.process(left.culprit).Paused {
		return fmt.Sprintf("%s, which is paused", left.culprit.Name)
	}
	if left.kind == stuck {
		return fmt.Sprintf("%s, whose host %s is unreachable", left.culprit.Name, d.records.process(left.culprit).Host)
	}
	return string(left.culprit.Name)
}

func (d *describer) changeWaitsFor() string {
	if n := d.changeObstacle().Process; n != nil {
		return fmt.Sprintf(", for which %s on host %s must stop", n.Name, d.records.process(n).Host)
	}
	return ""
}

func (d *describer) waitsFor(culprit *apptree.Node) string {
	process := d.records.process(culprit)
	switch {
	case process.Held && culprit.Process.Manual:
		return fmt.Sprintf("waits for %s, which has autostart = false", culprit.Name)
	case process.Held:
		return fmt.Sprintf("waits for %s, which an operator stopped", culprit.Name)
	case process.Paused:
		return fmt.Sprintf("waits for %s, which is paused", culprit.Name)
	case process.Live() && d.records.unreachable(process):
		return fmt.Sprintf("waits for %s, whose host %s is unreachable", culprit.Name, process.Host)
	case d.recoveries.covering(culprit) != nil:
		return fmt.Sprintf("waits for %s, which is being shut down: %s", culprit.Name, d.recoveries.covering(culprit).Cause)
	case d.records.changing(culprit):
		return fmt.Sprintf("waits for %s, which the new definition changes", culprit.Name)
	case d.starts.mayStart(culprit) && d.placer.place(culprit).kind != ready:
		return fmt.Sprintf("waits for %s: %s", culprit.Name, d.placer.place(culprit).obstacle)
	}
	return fmt.Sprintf("waits for %s, which is %s", culprit.Name, d.processState(culprit))
}
