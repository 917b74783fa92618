package recovery

import (
	"cmp"
	"fmt"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// Description is an application or process as operators see it.
type Description struct {
	Node *apptree.Node
	Shown
	Reason string
	// AsWanted says that all of it is up, has finished, or is stopped by an operator's wish.
	AsWanted bool
	// Blocked says that it will not be up without a host, a retry or an operator.
	Blocked bool
	// Degraded marks an application that is up without all of its members.
	Degraded bool
	// Proving says that it is up, and that only time is missing for it to be as
	// wanted: it has crashed again and again.
	Proving bool
	// Obstacle is what it waits for.
	Obstacle Obstacle
}

// Describe returns every node, in the order of Definition.Nodes.
func (p *Planner) Describe() []Description { return p.describeComponents(p.layout.components()) }

// DescribeAround is Describe for n and all that bears on it. The other entries are zero.
func (p *Planner) DescribeAround(n *apptree.Node) []Description {
	return p.describeComponents([]*component{p.layout.componentOf(n)})
}

func (p *Planner) describeComponents(components []*component) []Description {
	all := make([]Description, len(p.layout.nodes()))
	for _, component := range components {
		s := p.survey(component)
		for i := len(component.nodes) - 1; i >= 0; i-- {
			n := component.nodes[i]
			d := Description{Node: n, Shown: *p.records.shown(n), Blocked: s.starts.readinessOf(n).kind >= blocked}
			d.Reason, d.Obstacle = s.reason(n, d.State), s.obstacle(n)
			d.AsWanted = p.recoveries.covering(n) == nil && (n.App != nil || s.asWanted(n))
			for _, member := range n.Members {
				d.AsWanted = d.AsWanted && all[member.Position].AsWanted
			}
			d.Degraded = d.State == aggregate.Up && s.missing(n) != nil
			if ailing := s.ailing(n); ailing != nil && s.recoveries.covering(n) == nil {
				d.AsWanted, d.Degraded = false, d.Degraded || n.App != nil && d.State == aggregate.Up
				d.Proving = ailing == n && d.State == aggregate.Up && s.handicap(n) == ""
				d.Blocked = d.Blocked || ailing == n && s.records.lack(n, s.records.process(n).Host) != ""
			}
			all[n.Position] = d
		}
	}
	return all
}

func (s *survey) asWanted(n *apptree.Node) bool {
	kind := s.starts.readinessOf(n).kind
	return !s.records.changing(n) && (kind == ready || kind == stopped && !s.records.process(n).Live())
}

// ailing returns a process at or below n that runs, and is not to be relied on all the same.
func (s *survey) ailing(n *apptree.Node) *apptree.Node {
	for member := range n.Processes() {
		if s.ailment(member) != "" {
			return member
		}
	}
	return nil
}

func (s *survey) ailment(n *apptree.Node) string {
	return cmp.Or(s.handicap(n), s.failures.whyUnproven(n))
}

// missing returns a process at or below n that is not ready, the worst first.
func (s *survey) missing(n *apptree.Node) *apptree.Node {
	var worst readiness
	for member := range n.Processes() {
		worst = worst.or(readiness{s.starts.readinessOf(member).kind, member})
	}
	return worst.culprit
}

func (s *survey) reason(n *apptree.Node, state aggregate.State) string {
	if n.App != nil {
		return s.appReason(n, state)
	}
	process := s.records.process(n)
	if process.Paused && !process.Held {
		paused := fmt.Sprintf("paused; `coppice resume %s` ends that", n.Name)
		if process.Unrecovered {
			return process.Evidence + "; " + paused
		}
		if state == aggregate.Unknown {
			return s.liveReason(n, state) + "; " + paused
		}
		if recovery := s.recoveries.covering(n); recovery != nil && process.Live() {
			return fmt.Sprintf("%s, and lets it stop: %s", paused, recovery.Cause)
		}
		if ailment := s.ailment(n); ailment != "" {
			return ailment + "; " + paused
		}
		return paused
	}
	if process.Live() {
		return s.liveReason(n, state)
	}
	spec, wait := n.Process, (process.Budget.NotBefore - s.state.Time).Round(time.Millisecond)
	switch {
	case process.Held:
		return fmt.Sprintf("stopped by an operator; `coppice start %s` starts it", n.Name)
	case s.state.Halted:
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
		}
		return fmt.Sprintf("%s; %s, and is tried again %son `coppice clear %s`", process.Evidence, why, retry, n.Name)
	case process.Budget.NotBefore != 0:
		return fmt.Sprintf("%s; backing off for %s after %d crashes in a row", process.Evidence, wait, process.Budget.Streak)
	case state == aggregate.Crashed:
		return process.Evidence
	case s.recoveries.covering(n) != nil:
		return s.shutdownReason(n)
	case s.records.changing(n):
		return "waits for the new definition to come into force" + s.changeWaitsFor()
	case s.starts.prerequisites(n).kind != ready:
		return s.waitsFor(s.starts.prerequisites(n).culprit)
	}
	if place := s.placer.place(n); place.kind != ready {
		return place.obstacle
	}
	return cmp.Or(process.Cause, "about to start")
}

func (s *survey) liveReason(n *apptree.Node, state aggregate.State) string {
	process := s.records.process(n)
	hostReason := s.hostDescriber.reason(process.Host)
	switch {
	case state == aggregate.Unknown && s.state.Hosts[process.Host].Lease == Fenced:
		return fmt.Sprintf("it may still run on host %s: the deciders do not hear its monitor, and the end of a lease stops only movable processes", process.Host)
	case state == aggregate.Unknown:
		return fmt.Sprintf("it may still run on host %s: %s", process.Host, hostReason)
	case state == aggregate.Crashed && s.state.Hosts[process.Host].State != aggregate.Up:
		return fmt.Sprintf("%s; its stop is not verified: %s", process.Evidence, hostReason)
	case state == aggregate.Crashed:
		return process.Evidence
	case state == aggregate.Stopping && s.recoveries.covering(n) == nil:
		return "it has finished; stopping what it left behind"
	case state == aggregate.Stopping:
		return s.recoveries.covering(n).Cause
	case s.recoveries.covering(n) != nil:
		if later := s.stops.leftAfter(n); later.kind != allGone {
			return fmt.Sprintf("%s; it stops after %s", s.recoveries.covering(n).Cause, s.nameRemains(later))
		}
		return s.recoveries.covering(n).Cause + "; it is about to stop"
	case s.ailment(n) != "":
		return s.ailment(n)
	case state == aggregate.Starting && process.Cause != "":
		return process.Cause
	case state == aggregate.Starting && n.Process.Oneshot:
		return "running to its end"
	case state == aggregate.Starting:
		return "not ready yet"
	}
	return ""
}

func (s *survey) appReason(n *apptree.Node, state aggregate.State) string {
	readiness := s.starts.readinessOf(n)
	switch {
	case s.recoveries.covering(n) != nil:
		return s.shutdownReason(n)
	case s.state.Halted:
		return "everything is shut down"
	case readiness.kind == stopped && s.records.allStoppedByOperator(n):
		return fmt.Sprintf("stopped by an operator; `coppice start %s` starts it", n.Name)
	case readiness.kind != ready:
		return s.waitsFor(readiness.culprit)
	}
	if missing := s.missing(n); missing != nil {
		return fmt.Sprintf("degraded: %s is %s", missing.Name, s.processState(missing))
	}
	if ailing := s.ailing(n); ailing != nil {
		return fmt.Sprintf("degraded: %s: %s", ailing.Name, s.ailment(ailing))
	}
	if state == aggregate.Down {
		return "all of its members have finished"
	}
	return ""
}

func (s *survey) shutdownReason(n *apptree.Node) string {
	recovery := s.recoveries.covering(n)
	left := s.stops.leftBelow(s.recoveries.rootAbove(n))
	if left.kind == allGone {
		left = s.stops.leftOf(recovery)
	}
	if left.kind == allGone || recovery.Settling {
		return recovery.Cause
	}
	return fmt.Sprintf("%s; the shutdown waits for %s", recovery.Cause, s.nameRemains(left))
}

func (s *survey) nameRemains(left remains) string {
	if s.records.process(left.culprit).Paused {
		return fmt.Sprintf("%s, which is paused", left.culprit.Name)
	}
	if left.kind == stuck {
		return fmt.Sprintf("%s, whose host %s is unreachable", left.culprit.Name, s.records.process(left.culprit).Host)
	}
	return string(left.culprit.Name)
}

func (s *survey) changeWaitsFor() string {
	if n := s.changeObstacle().Process; n != nil {
		return fmt.Sprintf(", for which %s on host %s must stop", n.Name, s.records.process(n).Host)
	}
	return ""
}

func (s *survey) waitsFor(culprit *apptree.Node) string {
	process := s.records.process(culprit)
	switch {
	case process.Held:
		return fmt.Sprintf("waits for %s, which an operator stopped", culprit.Name)
	case process.Paused:
		return fmt.Sprintf("waits for %s, which is paused", culprit.Name)
	case process.Live() && s.records.unreachable(process):
		return fmt.Sprintf("waits for %s, whose host %s is unreachable", culprit.Name, process.Host)
	case s.recoveries.covering(culprit) != nil:
		return fmt.Sprintf("waits for %s, which is being shut down: %s", culprit.Name, s.recoveries.covering(culprit).Cause)
	case s.records.changing(culprit):
		return fmt.Sprintf("waits for %s, which the new definition changes", culprit.Name)
	case s.starts.mayStart(culprit) && s.placer.place(culprit).kind != ready:
		return fmt.Sprintf("waits for %s: %s", culprit.Name, s.placer.place(culprit).obstacle)
	}
	return fmt.Sprintf("waits for %s, which is %s", culprit.Name, s.processState(culprit))
}
