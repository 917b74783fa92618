package recovery

import (
	"coppice/aggregate"
	"coppice/apptree"
)

// display keeps the state that operators see of each node. Every change of it makes one
// event, and is in the entry's row of the history matrix.
type display struct {
	records *records
	events  *eventLog

	history *aggregate.History[apptree.Name]
	// vector holds the states that have changed in the entry that is being applied.
	vector aggregate.Vector[apptree.Name]
}

// show sets the state that a node shows, if that is new.
func (d *display) show(n *apptree.Node, state aggregate.State, reason string) {
	shown := d.records.shown(n)
	if shown.State == state {
		return
	}
	*shown = Shown{State: state, Since: d.records.wall()}
	event := Event{Subject: AboutApp, Name: string(n.Name), State: state, Reason: reason}
	if n.Process != nil {
		process := d.records.process(n)
		event.Subject, event.Host, event.Incarnation, event.PID = AboutProcess, process.Host, process.Incarnation, process.PID
		event.Incident = process.Incident
	}
	d.vector[n.Name] = aggregate.View{State: state, Incarnation: event.Incarnation}
	d.events.emit(event)
}

// forget drops a node that the definition no longer has.
func (d *display) forget(name apptree.Name) {
	d.history.Forget(name)
	delete(d.vector, name)
}

// endEntry adds the entry's row to the history matrix, if any state has changed.
func (d *display) endEntry() {
	if len(d.vector) > 0 {
		d.history.Append(d.records.index(), d.records.now(), d.vector)
		d.vector = aggregate.Vector[apptree.Name]{}
	}
}
