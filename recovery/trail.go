package recovery

import (
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

const (
	// keptTrail bounds the events in one trail.
	keptTrail = 16
	// trailHead is how many of the first events a full trail keeps, since they say how the trouble began.
	trailHead = 6
)

// trails emits the events about hosts, and keeps for each host those of its last trouble
// in State.Trails, where they outlast the bounded event list. Trails only explain: no
// decision depends on one.
type trails struct {
	state  *State
	events *eventLog
}

// tell emits an event about a host.
func (t *trails) tell(name apptree.HostName, code EventCode, reason string) {
	t.emit(name, Event{Code: code, Reason: reason})
}

// emit is tell for an event with further fields.
func (t *trails) emit(name apptree.HostName, event Event) {
	event.Subject, event.Name, event.State = AboutHost, string(name), t.state.Hosts[name].State
	t.events.emit(event)
	t.extend(name)
}

// extend adds the newest event to a host's trail. If all was well with
// the host, that begins a new trail.
func (t *trails) extend(name apptree.HostName) {
	host, trail := t.state.Hosts[name], t.state.Trails[name]
	if !host.Troubled {
		trail, host.Troubled = nil, true
	} else if len(trail) >= keptTrail {
		trail = slices.Delete(trail, trailHead, trailHead+1)
	}
	t.state.Trails[name] = append(trail, t.events.newest())
}

// endEntry marks the hosts whose trouble is over, so that their next event begins a new
// trail.
func (t *trails) endEntry() {
	for name := range t.state.Trails {
		host := t.state.Hosts[name]
		_, unsound := t.state.Conditions[name]
		host.Troubled = host.Troubled && (host.State == aggregate.Crashed || host.Lease != Granted || host.View.Leaving || host.Drained || unsound)
	}
}

// forget drops the trail of a host that the definition no longer has.
func (t *trails) forget(name apptree.HostName) { delete(t.state.Trails, name) }
