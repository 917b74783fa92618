package monitor

import (
	"fmt"
	"maps"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Status is what this host alone knows, for when no decider answers.
func (m *Monitor) Status(name apptree.Name) api.Response {
	def := m.Definition()
	roots := def.Roots
	if name != "" {
		n, err := recovery.New(def, nil).Lookup(name)
		if err != nil {
			return api.Response{Error: &api.Error{Failure: api.NoSuchName, Message: err.Error()}}
		}
		roots = []*apptree.Node{n}
	}
	s := api.NewStatus()
	s.Cluster, s.From, s.Index = def.Cluster.Name, string(wire.MonitorOn(m.cfg.Self)), m.goals.logIndex()
	s.Warnings = append(s.Warnings, fmt.Sprintf("no quorum: no decider answers, so this is only what host %s knows, and nothing is restarted", m.cfg.Self))
	if m.membership.fileNamesNoDecider() {
		s.Warnings = append(s.Warnings, "its file has none of the deciders that this monitor knows; "+
			"if all were replaced while it was away, restart it with --rejoin")
	}
	if m.trouble != "" {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s: %s", s.From, m.trouble))
	}
	for _, root := range roots {
		s.Roots = append(s.Roots, root.Name)
		describe(s, root, m.report)
	}
	for _, name := range slices.Sorted(maps.Keys(def.Hosts)) {
		host := api.Host{Name: name, Reason: "no decider tells of it", Lease: api.LeaseNone}
		if name == m.cfg.Self {
			host.State, host.Reason, host.Epoch = aggregate.Up, m.fault(), m.lease.epoch()
			host.MonitorPID, host.GuardPID, host.Containment = m.cfg.PID, m.guard.processID(), m.cfg.Containment
			host.Version = m.cfg.Release
			if m.lease.isHeld() {
				host.Lease = api.LeaseHeld
			}
		}
		s.Hosts = append(s.Hosts, host)
	}
	for _, name := range m.Deciders() {
		s.Deciders = append(s.Deciders, api.Decider{Name: name, Reason: "it does not answer"})
	}
	return api.Response{Status: s}
}

// describe adds a node and all below it to the status.
func describe(s *api.Status, n *apptree.Node, reported *report) {
	node := api.Node{Name: n.Name, Critical: n.Critical, Reason: "no decider tells of it"}
	if n.App != nil {
		s.Apps = append(s.Apps, api.App{Node: node, Members: n.App.Members})
		for _, member := range n.Members {
			describe(s, member, reported)
		}
		return
	}
	process := api.Process{Node: node, Movable: n.Process.Movable()}
	if o, ok := reported.process(n.Name); ok {
		process.State, process.Reason, process.Host, process.Incarnation = o.State, o.Reason, o.Host, o.Incarnation
		if !o.Gone {
			process.PID = o.PID
		}
	}
	s.Processes = append(s.Processes, process)
}
