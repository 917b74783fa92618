package recovery

import (
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// installer puts a definition in force. Afterwards the State has exactly one record for
// each of its nodes and hosts, and every index matches them. A name that is removed and
// comes back never repeats an incarnation or an epoch.
type installer struct {
	state      *State
	layout     *layout
	records    *records
	display    *display
	agenda     *agenda
	trails     *trails
	recoveries *recoveries
	unsettled  *unsettledHosts
	conditions *conditions
	deciders   *deciderSet
}

// install puts a definition in force. Nothing that it removes may be running.
func (i *installer) install(def *apptree.Definition) {
	s := i.state
	unfinished := i.recoveries.unfinishedUnder(def)
	i.addRecords(def)
	i.dropRecords(def)
	s.Source, s.DefinedAt = def.Source, s.Index
	i.layout.reset(def)
	i.recoveries.dropAll()
	i.index()
	// The trees may have been rearranged, so scopes are worked out anew.
	for _, recovery := range unfinished {
		i.recoveries.beginEach(recovery.nodes, recovery.again)
	}
	i.agenda.touchAll()
}

// index derives anew what depends on both the layout and the records.
func (i *installer) index() {
	i.unsettled.reset(i.state.Hosts)
	i.recoveries.index()
	i.agenda.reset()
}

func (i *installer) addRecords(def *apptree.Definition) {
	s := i.state
	down := Shown{State: aggregate.Down, Since: i.state.Wall}
	for _, n := range def.Nodes {
		switch {
		case n.App != nil && s.Apps[n.Name] == nil:
			s.Apps[n.Name] = &App{Shown: down}
		case n.Process != nil && s.Processes[n.Name] == nil:
			s.Processes[n.Name] = &Process{Incarnation: s.RetiredIncarnation, Stage: Gone, Held: n.Process.Manual || i.joinsStopped(n), Shown: down}
			if i.joinsPaused(n) {
				s.Processes[n.Name].Paused, s.Processes[n.Name].PausedAt = true, i.state.Wall
			}
		}
	}
	i.addHosts(def)
	i.deciders.updateEndpoints(def)
}

func (i *installer) addHosts(def *apptree.Definition) {
	for name := range def.Hosts {
		if i.state.Hosts[name] == nil {
			// No epoch has reached the index, so none is used again for a host that comes back.
			i.state.Hosts[name] = &Host{Epoch: i.state.Index + 1}
		}
	}
}

func (i *installer) dropRecords(def *apptree.Definition) {
	s := i.state
	for name, process := range s.Processes {
		switch spec := def.Processes[name]; {
		case spec == nil:
			s.RetiredIncarnation = max(s.RetiredIncarnation, process.Incarnation)
			delete(s.Processes, name)
			i.display.forget(name)
		case !slices.Contains(spec.Hosts, process.Host):
			process.Host = ""
		}
		if spec := def.Processes[name]; spec != nil && !slices.Contains(spec.Hosts, process.Prefer) {
			process.Prefer = ""
		}
	}
	for name := range s.Apps {
		if def.Apps[name] == nil {
			delete(s.Apps, name)
			i.display.forget(name)
		}
	}
	i.dropHosts(def)
}

func (i *installer) dropHosts(def *apptree.Definition) {
	for name := range i.state.Hosts {
		if def.Hosts[name] == nil {
			delete(i.state.Hosts, name)
			i.trails.forget(name)
			i.conditions.forget(name)
			i.unsettled.forget(name)
		}
	}
}

// joinsStopped reports whether a new process joins an application that an operator stopped.
func (i *installer) joinsStopped(n *apptree.Node) bool {
	app := i.joins(n)
	return app != nil && i.records.allStoppedByOperator(app) && !allManual(app)
}

// joinsPaused reports whether a new process joins a paused application, or a
// cluster in which everything is paused.
func (i *installer) joinsPaused(n *apptree.Node) bool {
	if app := i.joins(n); app != nil {
		return i.records.allPaused(app)
	}
	old := i.layout.definition()
	return old != nil && len(old.Roots) > 0 && !slices.ContainsFunc(old.Roots, func(root *apptree.Node) bool { return !i.records.allPaused(root) })
}

// joins returns the nearest application above a new process that the definition in force has too.
func (i *installer) joins(n *apptree.Node) *apptree.Node {
	for app := n.Parent; app != nil && i.layout.definition() != nil; app = app.Parent {
		if old := i.layout.node(app.Name); old != nil {
			return old
		}
	}
	return nil
}

// leapAfterRescue makes every later incarnation higher than any that the lost deciders can
// have ordered.
func (i *installer) leapAfterRescue() {
	s := i.state
	for _, process := range s.Processes {
		s.RetiredIncarnation = max(s.RetiredIncarnation, process.Incarnation)
	}
	s.RetiredIncarnation += rescueLeap
	s.LeastIncarnation, s.DefinedAt = s.RetiredIncarnation, s.Index
}
