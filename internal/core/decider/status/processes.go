package status

import (
	"fmt"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/hosts"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Processes writes the section on applications and processes.
type Processes struct {
	Rows     *reports.Rows
	News     *reports.News
	Monitors *hosts.Monitors
}

// add describes the tree under only, or all trees if that is nil. It reports whether they are as wanted.
func (p Processes) add(s *api.Status, planner *recovery.Planner, only *apptree.Node) bool {
	roots := planner.Definition().Roots
	var all []recovery.Description
	if only == nil {
		all = planner.Describe()
	} else {
		roots, all = []*apptree.Node{only}, planner.DescribeAround(only)
	}
	asWanted := true
	for _, root := range roots {
		s.Roots = append(s.Roots, root.Name)
		asWanted = p.addTree(s, planner, all, root) && asWanted
	}
	return asWanted
}

func (p Processes) addTree(s *api.Status, planner *recovery.Planner, all []recovery.Description, n *apptree.Node) (asWanted bool) {
	description := all[n.Position]
	node := api.Node{
		Name: n.Name, State: description.State, Reason: description.Reason, Since: api.WallTime(description.Since),
		Critical: n.Critical, AsWanted: description.AsWanted, Blocked: description.Blocked,
	}
	if obstacle := description.Obstacle.Process; obstacle != nil {
		node.WaitsFor = obstacle.Name
	}
	if n.Process != nil {
		record := planner.State().Processes[n.Name]
		process := api.Process{
			Node: node, Host: record.Host, PID: record.PID, Incarnation: record.Incarnation, Restarts: record.Restarts,
			Movable: n.Process.Movable(), Held: record.Held, Paused: record.Paused, LastExit: record.Evidence,
			Proving: description.Proving,
		}
		if record.Live() {
			p.addReported(s, &process)
			p.addUnmadeCheck(s, planner, &process, n.Process)
		}
		s.Processes = append(s.Processes, process)
		return process.AsWanted
	}
	at := len(s.Apps)
	s.Apps = append(s.Apps, api.App{Node: node, Members: n.App.Members, Degraded: description.Degraded})
	for _, member := range n.Members {
		node.AsWanted = p.addTree(s, planner, all, member) && node.AsWanted
	}
	s.Apps[at].AsWanted = node.AsWanted
	return node.AsWanted
}

// addReported adds what a live process's monitor says and the log does not have,
// either for want of a quorum or because it is never logged.
func (p Processes) addReported(s *api.Status, process *api.Process) {
	o, isNews := p.Rows.Observation(process.Name)
	process.AsWanted = process.AsWanted && !isNews && p.News.HostState(process.Host) == aggregate.Up
	switch {
	case s.Quorum:
	case isNews:
		process.State, process.Reason = o.State, andAlso(o.Reason, "this waits for a quorum")
	case !p.Monitors.Hears(process.Host):
		process.State, process.Reason = aggregate.Unknown, fmt.Sprintf("there is no quorum, and its host %s is not heard here", process.Host)
	}
	switch {
	case o.Incarnation != process.Incarnation:
	case o.State == aggregate.Starting || o.State == aggregate.Up:
		process.PID, process.StatusText = o.PID, o.Note
		if o.Warning != "" {
			warnIfRoom(s, "%s: %s", process.Name, o.Warning)
		}
		if o.Unobserved {
			process.AsWanted, process.Reason = false, andAlso(process.Reason, "its monitor cannot tell whether it is well")
		}
	case o.Note != "":
		process.Reason += "; " + o.Note
	}
}

// addUnmadeCheck tells of the first observer that cannot probe a process. That
// does not count as a failed check, but a hang would go unnoticed.
func (p Processes) addUnmadeCheck(s *api.Status, planner *recovery.Planner, process *api.Process, spec *apptree.Process) {
	for i, check := range spec.Checks {
		if len(check.Probe.Command) > 0 && len(check.Observers) > 0 && !slices.ContainsFunc(check.Observers, planner.NeedsMonitor) {
			const unmade = "nobody makes its check, since no observer runs a monitor; start one there, or name other observers"
			process.Reason = andAlso(process.Reason, unmade)
			warnIfRoom(s, "%s: %s", process.Name, unmade)
			return
		}
		for _, observer := range reports.Observers(planner, check, process.Host) {
			row := p.Rows.Current(observer)
			if row == nil || p.News.HostState(observer) != aggregate.Up {
				continue
			}
			verdict := row.Verdicts[wire.CheckID{Name: process.Name, Check: i}]
			if verdict.Incarnation != process.Incarnation || verdict.State != aggregate.Unknown || verdict.Reason == "" {
				continue
			}
			unmade := fmt.Sprintf("host %s cannot make its check: %s", observer, verdict.Reason)
			process.Reason = andAlso(process.Reason, unmade)
			warnIfRoom(s, "%s: %s", process.Name, unmade)
			return
		}
	}
}

// andAlso adds to a reason that may be empty.
func andAlso(reason, more string) string { return strings.TrimPrefix(reason+"; "+more, "; ") }
