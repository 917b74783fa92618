package recovery

import (
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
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

// incidents remembers why each process last stopped or started. A process may stay down
// for longer than the event list reaches back, so it points to its Incident, and an
// incident is kept while any process points to it.
type incidents struct {
	state   *State
	records *records

	// current is the cause of what is being done, or nil if that has no new cause.
	current *Incident
}

// during calls act with incident as the cause of whatever it stops or starts.
func (i *incidents) during(incident *Incident, act func()) {
	outer := i.current
	i.current = incident
	act()
	i.current = outer
}

// noteCrash makes the incident of a crash. It must come before the event that shows the
// crash, whose number it takes.
func (i *incidents) noteCrash(n *apptree.Node, o Observation) *Incident {
	s, process := i.state, i.records.process(n)
	incident := &Incident{Blameless: o.Blameless, Witness: o.Witness, Crashes: 1, Event: Event{
		Seq: s.LastEvent + 1, Index: s.Index, Wall: i.state.Wall, Subject: AboutProcess, Name: string(n.Name), State: aggregate.Crashed,
		Host: process.Host, Incarnation: process.Incarnation, PID: process.PID, Reason: o.Reason,
	}}
	if o.Witness == TheDeciders || o.Blameless && s.Hosts[process.Host].Troubled {
		incident.Trail = slices.Clone(s.Trails[process.Host])
	}
	if last := i.ownCrash(n); last != nil && !o.Blameless && !last.Blameless && (process.Budget.Streak > 0 || len(process.Budget.Spent) > 0) {
		first := last.Event
		if last.First != nil {
			first = *last.First
		}
		incident.Crashes, incident.First = last.Crashes+1, &first
	}
	i.during(incident, func() { i.attribute(n, n) })
	return incident
}

// ownCrash returns the incident of a process, if that is its own crash.
func (i *incidents) ownCrash(n *apptree.Node) *Incident {
	incident := i.state.Incidents[i.records.process(n).Incident]
	if incident == nil || incident.Event.Subject != AboutProcess || incident.Event.Name != string(n.Name) {
		return nil
	}
	return incident
}

// ofDefine returns the incident of the Define command whose event is asked, or a new one.
func (i *incidents) ofDefine(asked Event) *Incident {
	for _, incident := range i.state.Incidents {
		if incident.Event.Verb == Define && incident.Event.Seq == asked.Seq {
			return incident
		}
	}
	return &Incident{Event: asked}
}

// attribute records the current incident as the cause of what next happens to n. The
// incident reached n through root. An incident is numbered and stored only when the first
// process points to it.
func (i *incidents) attribute(n, root *apptree.Node) {
	s, incident := i.state, i.current
	if incident == nil {
		return
	}
	if incident.ID == 0 {
		i.forgetUnused()
		s.LastIncident++
		incident.ID = s.LastIncident
		s.Incidents[incident.ID] = incident
	}
	i.records.process(n).Incident, i.records.process(n).Via = incident.ID, root.Name
}

// attributeShutdown is attribute for a process that a shutdown draws in. It skips a
// process that is down for a reason of its own, which explains more.
func (i *incidents) attributeShutdown(n, root *apptree.Node) {
	process := i.records.process(n)
	switch {
	case i.current == nil:
	case i.current.ID != 0 && process.Incident == i.current.ID, i.current.Event.Verb == Stop && root.Contains(n):
		i.attribute(n, root)
	case process.Held, process.StartedAt == 0, process.Outcome == Abandoned, process.Outcome == Distrusted, process.Unrecovered:
	case process.Outcome != Failed || i.current.Event.Verb != "":
		i.attribute(n, root)
	}
}

// forgetUnused drops those that no process points to, once they are many.
func (i *incidents) forgetUnused() {
	s := i.state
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

// inProgress returns the incident of the innermost call of during, or nil.
func (i *incidents) inProgress() *Incident { return i.current }

// noteBudgetSpent records that the current crash has ended the tries on its host.
func (i *incidents) noteBudgetSpent() { i.current.Spent = true }
