package recovery

import (
	"coppice/aggregate"
	"coppice/apptree"
)

// Subject is the kind of thing that an event is about.
type Subject string

// The subjects of events.
const (
	AboutApp      Subject = "app"
	AboutProcess  Subject = "process"
	AboutHost     Subject = "host"
	AboutDecider  Subject = "decider"
	AboutRecovery Subject = "recovery"
	AboutCommand  Subject = "command"
)

// EventCode tells apart the events of which subject and state do not say enough.
// Programs go by it, since the words of a reason may change.
type EventCode string

// The codes of events about a host.
const (
	// HostLeaving: its monitor says that it is shutting down.
	HostLeaving EventCode = "leaving"
	// HostNacked: it missed a vote on a forced commit, and must shut down.
	HostNacked EventCode = "nacked"
	// HostRevoked: its epoch is granted no more.
	HostRevoked EventCode = "revoked"
	// HostExpired: its lease is over, and it waits for its fence agent or watchdog.
	HostExpired EventCode = "expired"
	// HostFenceCalled: a decider runs its fence agent.
	HostFenceCalled EventCode = "fence-called"
	// HostFenceFailed: that call failed, or gave no result in time.
	HostFenceFailed EventCode = "fence-failed"
	// HostFenced: its movable processes are gone, and if Event.Off its pinned ones too.
	HostFenced EventCode = "fenced"
	// HostReadmitted: it has a new epoch.
	HostReadmitted EventCode = "readmitted"
	// HostUnfit: it lacks something that a further process needs. HostFit: it lacks nothing any more.
	HostUnfit EventCode = "unfit"
	HostFit   EventCode = "fit"
	// HostUnguarded: it has no guard. HostGuarded: it has one again.
	HostUnguarded EventCode = "unguarded"
	HostGuarded   EventCode = "guarded"
)

// ProcessEvicted is the code of an event about a process that is taken away from an unfit host.
const ProcessEvicted EventCode = "evicted"

// The codes of the events, about a command, that end a Define.
const (
	// DefinitionApplied: the new definition is in force.
	DefinitionApplied EventCode = "applied"
	// DefinitionAborted: it was accepted for a vote, and then given up.
	DefinitionAborted EventCode = "aborted"
)

// Event is one line of `coppice events`. Seq orders events so that no
// effect comes before its cause.
type Event struct {
	Seq         uint64           `cbor:"1,keyasint,omitempty"`
	Index       uint64           `cbor:"2,keyasint,omitempty"`
	Lamport     uint64           `cbor:"3,keyasint,omitempty"`
	Wall        int64            `cbor:"4,keyasint,omitempty"`
	Subject     Subject          `cbor:"5,keyasint,omitempty"`
	Name        string           `cbor:"6,keyasint,omitempty"`
	State       aggregate.State  `cbor:"7,keyasint,omitempty"`
	Host        apptree.HostName `cbor:"8,keyasint,omitempty"`
	Incarnation uint64           `cbor:"9,keyasint,omitempty"`
	PID         int              `cbor:"10,keyasint,omitempty"`
	Reason      string           `cbor:"11,keyasint,omitempty"`
	// Incident is the ID of the process's newest Incident at the time.
	Incident uint64 `cbor:"12,keyasint,omitempty"`
	// UnheardBy names the deciders that suspect a host, on the event that first says so.
	UnheardBy string `cbor:"13,keyasint,omitempty"`
	// Code is empty unless one of the codes fits.
	Code EventCode `cbor:"14,keyasint,omitempty"`
	// Verb is set on the event that says that a command was accepted.
	Verb Verb `cbor:"15,keyasint,omitempty"`
	// Crashed is set on the event of a recovery that this process's crash began.
	Crashed apptree.Name `cbor:"16,keyasint,omitempty"`
	// Off says that a host is fenced by its fence agent or an operator's word, and
	// not by the end of its lease.
	Off bool `cbor:"17,keyasint,omitempty"`
}

// eventLog numbers events without a gap, and keeps the newest in State.Events.
type eventLog struct {
	state *State

	// fresh holds the events of the entry that is being applied.
	fresh []Event
}

// emit stamps an event with its number and its entry, and adds it.
func (l *eventLog) emit(event Event) {
	s := l.state
	s.LastEvent++
	event.Seq, event.Index, event.Lamport, event.Wall = s.LastEvent, s.Index, s.Lamport, s.Wall
	s.Events = appendBounded(s.Events, event, keptEvents)
	l.fresh = append(l.fresh, event)
}

func (l *eventLog) newest() Event { return l.state.Events[len(l.state.Events)-1] }

// takeFresh returns the events since the last call.
func (l *eventLog) takeFresh() []Event {
	fresh := l.fresh
	l.fresh = nil
	return fresh
}

// appendBounded drops the oldest item when the list is full. The memory of dropped items
// is freed when append next moves the list.
func appendBounded[T any](list []T, item T, limit int) []T {
	if len(list) >= limit {
		list = list[1:]
	}
	return append(list, item)
}
