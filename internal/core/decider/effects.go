package decider

import (
	"errors"
	"fmt"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider/commands"
	"coppice/internal/core/decider/leasing"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

// ErrForcedShutdown is FS-Cons's forced shutdown. Started again, the decider
// rejoins by itself.
var ErrForcedShutdown = errors.New("forced shutdown: too many rounds failed for want of a majority")

// Effects is the work that a Step leaves to the shell.
type Effects struct {
	Packets []wire.Packet
	// Write is one transaction for the store. Answer it with Stored.
	Write writebatch.Changes
	// Fences are agents to run. Answer each with Fenced.
	Fences   []FenceOrder
	Answers  []Answer
	Refusals []Refusal
	Replies  []Reply
	// Redefined says that Definition, Timing or Endpoints may have changed.
	Redefined bool
	// Proposed is what this decider has just offered the log.
	Proposed []byte
	// Applied are the entries that the planner has just taken, and Events what came of them.
	Applied []fscons.Entry
	Events  []recovery.Event
	// Notes and Warnings are for the daemon's own log.
	Notes, Warnings []string
	// Exit says why the decider must end now.
	Exit error
}

// FenceOrder has the shell run a host's fence agent, within its timeout.
type FenceOrder = leasing.FenceOrder

// Answer ends a Submit.
type Answer = commands.Answer

// Refusal is a connection or message that its sender had no right to.
type Refusal struct {
	Peer wire.Peer
	Why  string
}

// Reply is a monitor's answer to Ask.
type Reply struct {
	Host apptree.HostName
	wire.Query
}

func (e *Effects) refuse(peer wire.Peer, why string) {
	e.Refusals = append(e.Refusals, Refusal{peer, why})
}

func (e *Effects) note(format string, args ...any) {
	e.Notes = append(e.Notes, fmt.Sprintf(format, args...))
}

// warning is the last text on one topic. It keeps a lasting complaint from being logged twice.
type warning string

// set logs a text that is new. An empty one says that the trouble is over.
func (w *warning) set(out *Effects, text string) {
	if text != "" && text != string(*w) {
		out.Warnings = append(out.Warnings, text)
	}
	*w = warning(text)
}
