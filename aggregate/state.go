// Package aggregate combines what several observers say about a process or a
// host into one state, and keeps the recent history of the agreed states.
//
// The same views in the same order give the same state everywhere: it does no I/O
// and reads no clock. It follows chapters 2, 6 and 8 of Martin Zinner's dissertation.
//
// Coppice's deciders combine the monitors' reports with it, and the planner keeps its
// history in it.
//
// Start from [State], and from [Operator.Combine], which makes one state of several
// observers' states. [History] is the record of what was agreed.
//
// Later releases may add fields to its structs, so write literals with keys.
package aggregate

import (
	"fmt"
	"strings"
)

// State is the condition of a process, an application or a host.
type State uint8

// The eight states. Their numbers are stored and sent, so they never change.
const (
	Unknown   State = 0 // no value was obtained
	Up        State = 1 // works as specified
	Crashed   State = 2 // exited abnormally, or hangs
	Untrusted State = 3 // shut down, and not started while the reason lasts
	Down      State = 4 // was shut down, or ended normally
	Starting  State = 5 // being started
	Stopping  State = 6 // being shut down
	Conflict  State = 7 // the views cannot be merged
)

var words = [...]string{
	Unknown: "unknown", Up: "up", Crashed: "crashed", Untrusted: "untrusted",
	Down: "down", Starting: "starting", Stopping: "stopping", Conflict: "conflict",
}

func (s State) valid() bool { return int(s) < len(words) }

// String returns the word used in JSON and on the command line.
func (s State) String() string {
	if !s.valid() {
		return fmt.Sprintf("State(%d)", uint8(s))
	}
	return words[s]
}

// MarshalText returns the state's word.
func (s State) MarshalText() ([]byte, error) {
	if !s.valid() {
		return nil, fmt.Errorf("%d is not the number of a state", uint8(s))
	}
	return []byte(words[s]), nil
}

// UnmarshalText reads a state's word.
func (s *State) UnmarshalText(text []byte) error {
	for state, word := range words {
		if word == string(text) {
			*s = State(state)
			return nil
		}
	}
	return fmt.Errorf("%q is not a state; use one of %s", text, strings.Join(words[:], ", "))
}
