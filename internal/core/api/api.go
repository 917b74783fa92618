// Package api defines the requests that commands make of a daemon, and the
// responses. It holds only types, and does no I/O.
//
// The responses are also what --json prints, so a JSON field is never renamed,
// retyped or removed. In them a list is never null, and a time or a detail that does
// not apply may be absent.
//
// The daemons and the packages under observe fill these types in, package rpc
// carries them, and package cli prints them.
package api

import (
	"errors"

	"coppice/apptree"
	"coppice/recovery"
)

// Op is the kind of a request.
type Op string

// The requests.
const (
	OpStatus Op = "status"
	OpEvents Op = "events"
	// OpCommand is answered once the command is in the log, not once it is done.
	OpCommand Op = "command"
	// OpStopAll has a local monitor stop its processes: in the cluster's order if
	// the deciders answer, else in its own. It is answered when they are gone.
	OpStopAll Op = "stop-all"
)

// ReadOnly reports whether a viewer may make the request.
func (op Op) ReadOnly() bool {
	return op == OpStatus || op == OpEvents || op == OpOverview || op == OpAlerts || op == OpWhy || op == OpPlan
}

// Request is one JSON frame. A connection carries any number, one at a time.
type Request struct {
	Op Op `json:"op"`
	// Name narrows a status to one application or process.
	Name apptree.Name `json:"name,omitempty"`
	// After is a log index for a status, and a sequence number for events.
	After uint64 `json:"after,omitempty"`
	// Wait lets the daemon delay its response a short while, until it has something
	// later than After.
	Wait    bool              `json:"wait,omitempty"`
	Command *recovery.Command `json:"command,omitempty"`
	// Alone makes OpStopAll stop the processes without asking the deciders, and keeps
	// a decider from passing OpDeliver on to the others.
	Alone   bool        `json:"alone,omitempty"`
	Log     *LogQuery   `json:"log,omitempty"`
	Suppose Supposition `json:"suppose,omitzero"`
}

// Response answers a Request with an Error, or with the field that fits its Op.
type Response struct {
	Error  *Error  `json:"error,omitempty"`
	Status *Status `json:"status,omitempty"`
	Events []Event `json:"events,omitempty"`
	// Index is the log entry that holds a command.
	Index  uint64    `json:"index,omitempty"`
	Config *Config   `json:"config,omitempty"`
	Log    *LogPiece `json:"log,omitempty"`
	Places Places    `json:"places,omitempty"`

	Recipients []apptree.Name `json:"recipients,omitempty"`
	Delivery   *Delivered     `json:"delivery,omitempty"`

	Overview *Overview     `json:"overview,omitempty"`
	Alerts   AlertProgress `json:"alerts,omitempty"`
	Plan     *Plan         `json:"plan,omitempty"`
	Why      *Why          `json:"why,omitempty"`
}

// Failure is why a request was not served.
type Failure string

// The failures.
const (
	// Refused: the request was understood, and did nothing.
	Refused Failure = "refused"
	// NoSuchName: nothing in the definition has that name.
	NoSuchName Failure = "no-such-name"
	// NoQuorum: the command was not taken; another decider might take it.
	NoQuorum Failure = "no-quorum"
	// Undecided: the command may yet take effect. Repeat it with the same ID.
	Undecided Failure = "undecided"
	// Forbidden: the caller's role does not allow it.
	Forbidden Failure = "forbidden"
)

// Error is a failure with words for the operator.
type Error struct {
	Failure Failure `json:"failure"`
	Message string  `json:"message"`
	// Vetoed says that a host voted against a new definition, so that repeating the
	// request will not help.
	Vetoed bool `json:"vetoed,omitempty"`
}

func (e *Error) Error() string { return e.Message }

// IsFailure reports whether err is an Error of that kind.
func IsFailure(err error, kind Failure) bool {
	refusal, ok := errors.AsType[*Error](err)
	return ok && refusal.Failure == kind
}
