package api

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/recovery"
)

// Event is one change in the cluster, as `coppice events` shows it. Seq numbers the
// events, and Index is the log entry that caused this one.
type Event struct {
	Seq     uint64           `json:"seq"`
	Index   uint64           `json:"index"`
	Lamport uint64           `json:"lamport"`
	Time    time.Time        `json:"time"`
	Kind    recovery.Subject `json:"kind"`
	Name    string           `json:"name"`
	// State is absent from the event of a command.
	State       *aggregate.State `json:"state,omitempty"`
	Host        apptree.HostName `json:"host,omitempty"`
	Incarnation uint64           `json:"incarnation,omitempty"`
	PID         int              `json:"pid,omitempty"`
	// Code identifies events that programs must recognise without reading Reason, such
	// as the steps of fencing and the outcome of an apply.
	Code recovery.EventCode `json:"code,omitempty"`
	// Off says that a fenced host has no power, and not merely no lease.
	Off bool `json:"off,omitempty"`
	// Command is the verb, if the event records an operator's command.
	Command recovery.Verb `json:"command,omitempty"`
	// Crashed is the process whose crash began a recovery.
	Crashed apptree.Name `json:"crashed,omitempty"`
	Reason  string       `json:"reason"`
}

// EventOf converts one of the planner's events.
func EventOf(e recovery.Event) Event {
	event := Event{
		Seq: e.Seq, Index: e.Index, Lamport: e.Lamport, Time: WallTime(e.Wall), Kind: e.Subject, Name: e.Name,
		Host: e.Host, Incarnation: e.Incarnation, PID: e.PID, Code: e.Code, Off: e.Off, Command: e.Verb, Crashed: e.Crashed, Reason: e.Reason,
	}
	if e.Subject != recovery.AboutCommand {
		event.State = &e.State
	}
	return event
}

// WallTime converts Unix nanoseconds, of which zero stands for no time.
func WallTime(nanos int64) time.Time {
	if nanos == 0 {
		return time.Time{}
	}
	return time.Unix(0, nanos).UTC()
}
