package recovery

import (
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// The event list is bounded, and a process may stay down for longer than it
// reaches back. So each process points to the incident that last befell it, and
// each host has a trail of its last trouble. No decision depends on a trail.

const (
	keptTrail = 16
	// trailHead is how much of a full trail's beginning stays.
	trailHead = 6
)

// Incident is the first cause of some stops and starts: a crash, an operator's
// command, or a host that shuts down.
type Incident struct {
	ID uint64 `cbor:"1,keyasint,omitempty"`
	// Event is about the process that crashed, the command, or the host.
	Event Event `cbor:"2,keyasint,omitempty"`
	// Blameless marks a crash that was the host's fault.
	Blameless bool `cbor:"3,keyasint,omitempty"`
	// Witness is who saw a crash.
	Witness Witness `cbor:"4,keyasint,omitempty"`
	// Trail is that of the host, if the crash followed from its trouble.
	Trail []Event `cbor:"5,keyasint,omitempty"`
	// Crashes counts those since the last healthy run, of which First is the first.
	Crashes int    `cbor:"6,keyasint,omitempty"`
	First   *Event `cbor:"7,keyasint,omitzero"`
	// Spent says that the process was given up on that host.
	Spent bool `cbor:"8,keyasint,omitempty"`
}

// Witness is who saw a crash.
type Witness uint8

// The witnesses.
const (
	// ItsMonitor is the monitor on the process's host.
	ItsMonitor Witness = 0
	// ItsObservers are the monitors that run its checks.
	ItsObservers Witness = 1
	// TheDeciders infer a crash from the loss of the host.
	TheDeciders Witness = 2
)

// during has what act stops and starts put down to the incident.
func (p *Planner) during(incident *Incident, act func()) {
	outer := p.incident
	p.incident = incident
	act()
	p.incident = outer
}

// noteCrash records a crash before anything is shown of it.
func (p *Planner) noteCrash(n *apptree.Node, o Observation) *Incident {
	s, process := p.state, p.records.process(n)
	incident := &Incident{Blameless: o.Blameless, Witness: o.Witness, Crashes: 1, Event: Event{
		Seq: s.LastEvent + 1, Index: s.Index, Wall: p.state.Wall, Subject: AboutProcess, Name: string(n.Name), State: aggregate.Crashed,
		Host: process.Host, Incarnation: process.Incarnation, PID: process.PID, Reason: o.Reason,
	}}
	if o.Witness == TheDeciders || o.Blameless && s.Hosts[process.Host].Troubled {
		incident.Trail = slices.Clone(s.Trails[process.Host])
	}
	if last := p.ownCrash(n); last != nil && !o.Blameless && !last.Blameless && (process.Budget.Streak > 0 || len(process.Budget.Spent) > 0) {
		first := last.Event
		if last.First != nil {
			first = *last.First
		}
		incident.Crashes, incident.First = last.Crashes+1, &first
	}
	p.during(incident, func() { p.attribute(n, n) })
	return incident
}

// ownCrash returns the incident of a process, if that is its own crash.
func (p *Planner) ownCrash(n *apptree.Node) *Incident {
	incident := p.state.Incidents[p.records.process(n).Incident]
	if incident == nil || incident.Event.Subject != AboutProcess || incident.Event.Name != string(n.Name) {
		return nil
	}
	return incident
}

// attribute puts what next happens to a process down to the incident in hand,
// which reached it from root.
func (p *Planner) attribute(n, root *apptree.Node) {
	s, incident := p.state, p.incident
	if incident == nil {
		return
	}
	if incident.ID == 0 {
		p.forgetIncidents()
		s.LastIncident++
		incident.ID = s.LastIncident
		s.Incidents[incident.ID] = incident
	}
	p.records.process(n).Incident, p.records.process(n).Via = incident.ID, root.Name
}

// attributeShutdown leaves its own story to a process that has a better reason to be down.
func (p *Planner) attributeShutdown(n, root *apptree.Node) {
	process := p.records.process(n)
	switch {
	case p.incident == nil:
	case p.incident.ID != 0 && process.Incident == p.incident.ID, p.incident.Event.Verb == Stop && root.Contains(n):
		p.attribute(n, root)
	case process.Held, process.StartedAt == 0, process.Outcome == Abandoned, process.Outcome == Distrusted, process.Unrecovered:
	case process.Outcome != Failed || p.incident.Event.Verb != "":
		p.attribute(n, root)
	}
}

// forgetIncidents drops those that no process points to, once they are many.
func (p *Planner) forgetIncidents() {
	s := p.state
	if len(s.Incidents) < 2*len(s.Processes)+8 {
		return
	}
	kept := map[uint64]*Incident{}
	for _, process := range s.Processes {
		if incident := s.Incidents[process.Incident]; incident != nil {
			kept[incident.ID] = incident
		}
	}
	s.Incidents = kept
}

// closeTrails notes, at the end of an entry, the hosts whose trouble is over.
func (p *Planner) closeTrails() {
	for name := range p.state.Trails {
		host := p.state.Hosts[name]
		_, unsound := p.state.Conditions[name]
		host.Troubled = host.Troubled && (host.State == aggregate.Crashed || host.Lease != Granted || host.View.Leaving || host.Drained || unsound)
	}
}

// extendTrail adds the newest event to a host's trail. If all was well with
// the host, that begins a new trail.
func (p *Planner) extendTrail(name apptree.HostName) {
	host, trail := p.state.Hosts[name], p.state.Trails[name]
	if !host.Troubled {
		trail, host.Troubled = nil, true
	} else if len(trail) >= keptTrail {
		trail = slices.Delete(trail, trailHead, trailHead+1)
	}
	p.state.Trails[name] = append(trail, p.events.newest())
}
