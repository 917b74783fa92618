package decider

import (
	"fmt"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Status describes the cluster, or one application or process and all hosts.
// Call it after a Step.
func (d *Decider) Status(name apptree.Name) api.Response {
	planner := d.planner
	if planner == nil {
		planner = recovery.New(d.cfg.File, nil)
	}
	roots := planner.Definition().Roots
	if name != "" {
		n, err := planner.Lookup(name)
		if err != nil {
			return api.Response{Error: &api.Error{Failure: api.NoSuchName, Message: err.Error()}}
		}
		roots = []*apptree.Node{n}
	}
	state, s := planner.State(), api.NewStatus()
	s.Cluster, s.From, s.Digest = planner.Definition().Cluster.Name, string(wire.DeciderOn(d.cfg.Self)), d.definedDigest
	s.Quorum, s.Index, s.Applying, s.Halted = d.hasQuorum(), state.Index, state.Next != nil, state.Halted
	s.Rules = planner.Rules()
	if s.Quorum {
		s.Coordinator = d.coordinator()
	} else {
		s.Warnings = append(s.Warnings, "no quorum: "+d.whyNoQuorum()+"; states are the last that were agreed, and nothing is restarted")
	}
	s.AsWanted = s.Quorum && !d.log.Busy() && !d.log.Lagging() && !d.behind && !d.awaitsHosts() && !s.Applying
	var all []recovery.Description
	if name == "" {
		all = planner.Describe()
	} else {
		all = planner.DescribeAround(roots[0])
	}
	for _, root := range roots {
		s.Roots = append(s.Roots, root.Name)
		s.AsWanted = d.describe(s, state, all, root) && s.AsWanted
	}
	d.describeHosts(s, planner)
	d.describeDeciders(s)
	d.warnOfFiles(s)
	if err := planner.Definition().CheckTimeouts(); err != nil {
		first, _, _ := strings.Cut(err.Error(), "\n")
		s.Warnings = append(s.Warnings, first)
	}
	if why := d.whyOldRules(); why != "" {
		s.Warnings = append(s.Warnings, why)
	}
	return api.Response{Status: s}
}

// describe adds a tree, and reports whether it is as wanted.
func (d *Decider) describe(s *api.Status, state *recovery.State, all []recovery.Description, n *apptree.Node) bool {
	description := all[n.Position]
	node := api.Node{
		Name: n.Name, State: description.State, Reason: description.Reason, Since: api.WallTime(description.Since),
		Critical: n.Critical, AsWanted: description.AsWanted, Blocked: description.Blocked,
	}
	if obstacle := description.Obstacle.Process; obstacle != nil {
		node.WaitsFor = obstacle.Name
	}
	if n.Process != nil {
		record := state.Processes[n.Name]
		process := api.Process{
			Node: node, Host: record.Host, PID: record.PID, Incarnation: record.Incarnation, Restarts: record.Restarts,
			Movable: n.Process.Movable(), Held: record.Held, Paused: record.Paused, LastExit: record.Evidence,
			Proving: description.Proving,
		}
		if record.Live() {
			d.overlay(&process, record)
			d.showUnmadeChecks(s, &process, n.Process)
		}
		s.Processes = append(s.Processes, process)
		return process.AsWanted
	}
	at := len(s.Apps)
	s.Apps = append(s.Apps, api.App{Node: node, Members: n.App.Members, Degraded: description.Degraded})
	for _, member := range n.Members {
		node.AsWanted = d.describe(s, state, all, member) && node.AsWanted
	}
	s.Apps[at].AsWanted = node.AsWanted
	return node.AsWanted
}

// overlay adds what this decider knows of a live process and cannot get into the
// log, or that is no business of the log's.
func (d *Decider) overlay(node *api.Process, record *recovery.Process) {
	o, news := d.observation(node.Name)
	unheard := d.hostState(record.Host) != aggregate.Up
	node.AsWanted = node.AsWanted && !news && !unheard
	switch {
	case d.hasQuorum():
	case news:
		node.State, node.Reason = o.State, strings.TrimPrefix(o.Reason+"; this waits for a quorum", "; ")
	case d.hosts.State(record.Host) != aggregate.Up:
		node.State, node.Reason = aggregate.Unknown, fmt.Sprintf("there is no quorum, and its host %s is not heard here", record.Host)
	}
	switch {
	case o.Incarnation != record.Incarnation:
	case o.State == aggregate.Starting || o.State == aggregate.Up:
		node.PID, node.StatusText = o.PID, o.Note
		if o.Unobserved {
			node.AsWanted, node.Reason = false, strings.TrimPrefix(node.Reason+"; its monitor cannot tell whether it is well", "; ")
		}
	case o.Note != "":
		node.Reason += "; " + o.Note
	}
}

// showUnmadeChecks tells of the observers that cannot probe a process. That is
// no miss, but a hang would go unnoticed.
func (d *Decider) showUnmadeChecks(s *api.Status, node *api.Process, spec *apptree.Process) {
	for i, check := range spec.Checks {
		for _, observer := range observersOf(check, node.Host) {
			row := d.row(observer)
			if row == nil || d.hostState(observer) != aggregate.Up {
				continue
			}
			verdict := row.Verdicts[wire.CheckID{Name: node.Name, Check: i}]
			if verdict.Incarnation != node.Incarnation || verdict.State != aggregate.Unknown || verdict.Reason == "" {
				continue
			}
			unmade := fmt.Sprintf("host %s cannot make its check: %s", observer, verdict.Reason)
			node.Reason = strings.TrimPrefix(node.Reason+"; "+unmade, "; ")
			if len(s.Warnings) < maxWarnings {
				s.Warnings = append(s.Warnings, fmt.Sprintf("%s: %s", node.Name, unmade))
			}
			return
		}
	}
}
