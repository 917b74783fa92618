package recovery

import (
	"reflect"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// In its last phase a new definition has what it changes stopped under the old
// one, and so in the old order and the old way. Then the definitions are
// swapped, and whatever is missing starts.

// changeIsStuck reports whether the next definition waits for an unreachable
// host. Another may then replace it, or the operator would have no way back.
func (p *Planner) changeIsStuck() bool {
	for _, component := range p.layout.components() {
		stops := p.recoveries.stopOrder(component)
		if slices.ContainsFunc(component.nodes, func(n *apptree.Node) bool { return p.records.changing(n) && stops.leftBelow(n).kind == stuck }) {
			return true
		}
	}
	return false
}

// stopChanging has the processes shut down that cannot go on as they are, and
// reports whether it found any that it had not found before.
func (p *Planner) stopChanging() bool {
	groups := togetherGroups(p.next)
	var found []*apptree.Node
	for _, n := range p.layout.nodes() {
		if n.Process != nil && !p.records.changing(n) && !p.carriesOver(n, groups) {
			p.state.Next.Changing[n.Name] = true
			found = append(found, n)
		}
	}
	p.incidents.during(p.incidents.ofDefine(p.state.Next.Asked), func() { p.recoveries.beginEach(found, Recovery{Cause: "the definition changed"}) })
	return len(found) > 0
}

// fits reports whether a process, taken by itself, can go on as it is under def.
func (p *Planner) fits(n *apptree.Node, def *apptree.Definition) bool {
	next, process := def.Processes[n.Name], p.records.process(n)
	return next != nil && n.Process.RunsLike(next) &&
		(!process.Live() || next.Movable() == n.Process.Movable() && slices.Contains(next.Hosts, process.Host))
}

func (p *Planner) carriesOver(n *apptree.Node, groups map[*apptree.Node][]*apptree.Node) bool {
	next, process := p.next.Processes[n.Name], p.records.process(n)
	if fits := p.fits(n, p.next); !fits || !process.Live() {
		return fits
	}
	// staysOn names the host of a process that goes on running.
	staysOn := func(name apptree.Name) apptree.HostName {
		if other := p.state.Processes[name]; other != nil && other.Live() && !p.state.Next.Changing[name] {
			return other.Host
		}
		return ""
	}
	for _, name := range next.Apart {
		rival := p.next.Processes[name]
		if next.Movable() && (staysOn(name) == process.Host || !rival.Movable() && rival.Hosts[0] == process.Host) {
			return false
		}
	}
	for _, other := range groups[p.next.Node(n.Name)] {
		if host := staysOn(other.Name); host != "" && host != process.Host || !slices.Contains(other.Process.Hosts, process.Host) {
			return false
		}
	}
	return true
}

// advanceDefinition takes the next step towards the next definition, and
// reports whether there was one to take.
func (p *Planner) advanceDefinition() bool {
	if p.next == nil || p.state.Next.Phase != Swapping {
		return false
	}
	// Processes may have been placed since the last look.
	if p.stopChanging() {
		return true
	}
	for name := range p.state.Next.Changing {
		if p.state.Processes[name].Live() {
			return false
		}
	}
	for name := range p.state.Next.Changing {
		p.state.Processes[name].resetBudget()
	}
	old, next, incident := p.layout.definition(), p.next, p.incidents.ofDefine(p.state.Next.Asked)
	p.next, p.state.Next = nil, nil
	p.install(next)
	p.watchdogs.grantReprieves()
	p.incidents.during(incident, func() {
		for _, n := range next.Nodes {
			if was := old.Processes[n.Name]; n.Process != nil && (was == nil || reconsider(p.records.process(n), was, n.Process)) {
				p.incidents.attribute(n, n)
			}
		}
	})
	p.changes.definitionChanged()
	p.events.emit(Event{Subject: AboutCommand, Code: DefinitionApplied, Reason: "the new definition is in force"})
	p.leases.advance() // it may have taken away a fence agent that a host waits for
	return true
}

// reconsider lifts what keeps a process down by rules that have been edited, and
// reports whether there was such a thing. Any edit may be the cure of an untrusted one.
func reconsider(process *Process, was, is *apptree.Process) bool {
	switch outcome := process.Outcome; {
	case outcome == Finished && !is.Oneshot && is.Restart == apptree.RestartAlways:
		process.Outcome = Unremarkable
	case outcome == Distrusted && is.Retry == apptree.Never && was.Retry != apptree.Never:
		process.Budget.NotBefore = 0
		return false
	case outcome == Distrusted && !reflect.DeepEqual(was, is), outcome == Abandoned && is.Restart != apptree.RestartNever:
		process.resetBudget()
	default:
		return false
	}
	return true
}

// install puts a definition in force. Nothing that it removes may be running.
func (p *Planner) install(def *apptree.Definition) {
	s := p.state
	unfinished := p.recoveries.unfinishedUnder(def)
	p.addRecords(def)
	p.dropRecords(def)
	s.Source, s.DefinedAt = def.Source, s.Index
	p.layout.reset(def)
	p.recoveries.dropAll()
	p.index()
	// The trees may have been rearranged, so scopes are worked out anew.
	for _, recovery := range unfinished {
		p.recoveries.beginEach(recovery.nodes, recovery.again)
	}
	p.agenda.touchAll()
}

func (p *Planner) addRecords(def *apptree.Definition) {
	s := p.state
	down := Shown{State: aggregate.Down, Since: p.state.Wall}
	for _, n := range def.Nodes {
		switch {
		case n.App != nil && s.Apps[n.Name] == nil:
			s.Apps[n.Name] = &App{Shown: down}
		case n.Process != nil && s.Processes[n.Name] == nil:
			s.Processes[n.Name] = &Process{Incarnation: s.RetiredIncarnation, Stage: Gone, Held: p.joinsHeld(n), Shown: down}
			if p.joinsPaused(n) {
				s.Processes[n.Name].Paused, s.Processes[n.Name].PausedAt = true, p.state.Wall
			}
		}
	}
	p.addHosts(def)
	p.deciders.updateEndpoints(def)
}

func (p *Planner) addHosts(def *apptree.Definition) {
	for name := range def.Hosts {
		if p.state.Hosts[name] == nil {
			// No epoch has reached the index, so none is used again for a host that comes back.
			p.state.Hosts[name] = &Host{Epoch: p.state.Index + 1}
		}
	}
}

func (p *Planner) dropHosts(def *apptree.Definition) {
	for name := range p.state.Hosts {
		if def.Hosts[name] == nil {
			delete(p.state.Hosts, name)
			p.trails.forget(name)
			p.conditions.forget(name)
			p.unsettled.forget(name)
		}
	}
}

// joinsHeld reports whether a new process joins an application that an operator stopped.
func (p *Planner) joinsHeld(n *apptree.Node) bool {
	app := p.joins(n)
	return app != nil && p.records.allStoppedByOperator(app)
}

// joinsPaused reports whether a new process joins a paused application, or a
// cluster in which everything is paused.
func (p *Planner) joinsPaused(n *apptree.Node) bool {
	if app := p.joins(n); app != nil {
		return p.records.allPaused(app)
	}
	return p.layout.definition() != nil && len(p.layout.definition().Roots) > 0 && !slices.ContainsFunc(p.layout.definition().Roots, func(root *apptree.Node) bool { return !p.records.allPaused(root) })
}

// joins returns the nearest application above a new process that the definition in force has too.
func (p *Planner) joins(n *apptree.Node) *apptree.Node {
	for app := n.Parent; app != nil && p.layout.definition() != nil; app = app.Parent {
		if old := p.layout.node(app.Name); old != nil {
			return old
		}
	}
	return nil
}

func (p *Planner) dropRecords(def *apptree.Definition) {
	s := p.state
	for name, process := range s.Processes {
		switch spec := def.Processes[name]; {
		case spec == nil:
			s.RetiredIncarnation = max(s.RetiredIncarnation, process.Incarnation)
			delete(s.Processes, name)
			p.display.forget(name)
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
			p.display.forget(name)
		}
	}
	p.dropHosts(def)
}
