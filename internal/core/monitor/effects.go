package monitor

import (
	"fmt"

	"coppice/internal/core/job"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
)

// Effects is the work that a Step leaves to the shell.
type Effects struct {
	Packets []wire.Packet
	// Write is one transaction for the store. Answer it with Stored.
	Write   writebatch.Changes
	Actions []job.Action
	Guard   []GuardOrder
	Inspect *Inspection
	Queries []Query
	// Redefined says that Definition, Timing or Endpoints may have changed.
	Redefined bool
	// ShutDown says that the monitor is to exit, and be started again.
	ShutDown bool
	// Refused holds a reason for each peer that sent what it had no right to.
	Refused map[wire.Peer]string
	// Notes and Warnings are for the daemon's own log.
	Notes, Warnings []string
}

// Query is a decider's question for the shell.
type Query struct {
	From wire.Peer
	wire.Query
}

// outbox collects the effects that several parts produce, in the order in which they do.
type outbox struct {
	actions         []job.Action
	notes, warnings []string
}

func (o *outbox) act(action job.Action) { o.actions = append(o.actions, action) }

func (o *outbox) note(format string, args ...any) {
	o.notes = append(o.notes, fmt.Sprintf(format, args...))
}

func (o *outbox) warn(format string, args ...any) {
	o.warnings = append(o.warnings, fmt.Sprintf(format, args...))
}

func (o *outbox) moveTo(effects *Effects) {
	effects.Actions, effects.Notes, effects.Warnings = o.actions, o.notes, o.warnings
	*o = outbox{}
}
