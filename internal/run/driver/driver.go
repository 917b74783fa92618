// Package driver is the interface between Coppice and one kind of process, such as a
// command or a systemd unit. Each kind is a package beneath this one, and has a line
// in package registry.
//
// Nothing outside those packages asks which kind it holds. The runner calls a Driver
// for all that a monitor needs, and the guard calls a Destroyer when a lease ends.
// Package drivertest holds every registered kind to what is written here.
package driver

import (
	"context"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/output"
	"coppice/internal/run/sweep"
)

// Driver runs the processes of one kind for one monitor. It must be safe for
// concurrent use. What only some kinds can do is in the optional interfaces below.
type Driver interface {
	// Verify says why this host could not run a process, with the remedy. It is the
	// host's vote on a new definition, and starts nothing. A lenient check leaves out
	// what an earlier step of the definition may yet create, such as the program.
	Verify(ctx context.Context, spec *apptree.Process, lenient bool) error

	// Start begins a new job, and never blocks. The job emits Prepared with a Handle
	// from which Adopt and the kind's Destroyer can find all of it, and none of it may
	// run before Release. A job that cannot be prepared emits Exited and Empty.
	Start(a Assignment) Job

	// Adopt takes over the job of an earlier monitor, and never blocks. A job that still
	// runs emits Ready or Started first. One that has ended emits Exited.
	Adopt(a Assignment, h job.Handle, wasReady bool) Job

	// Leftovers adds what earlier monitors have left of this kind, and the store does not
	// know, to what was found so far. Everything that was forked through a gate is in found
	// already; a driver amends such an entry if it has more to end than its processes.
	// After an error the search is repeated.
	Leftovers(s Search, found []sweep.Leftover) ([]sweep.Leftover, error)

	// ReadLog returns a piece of a process's output. A log that does not exist yet is empty.
	ReadLog(ctx context.Context, spec *apptree.Process, request LogRequest) (LogPiece, error)
}

// Assignment is the job that a driver is to start or adopt.
//
// The driver reports on it through its host's Emit, as package job describes: at its
// end one Exited, and then one Empty once it has verified that nothing is left. When
// the monitor closes, a released job keeps running and an unreleased one is ended.
type Assignment struct {
	ID job.ID
	// Spec is never nil, but has only a Name for an adopted job that has left the definition.
	Spec *apptree.Process
	// HostAddress replaces {address} in probes.
	HostAddress string
	// Done must be called before Empty is emitted. The Job gets no order after it.
	Done func()
}

// Job takes the orders for one job. They come one at a time and in any order, may be
// repeated, and must never block. Timeouts are the monitor's: it follows a Terminate
// with a Kill.
type Job interface {
	// Release lets a prepared job run, unless it has been told to stop.
	Release()
	// Terminate asks the job to stop. restarting hints that the same Spec will be started again.
	Terminate(restarting bool)
	// Kill ends all of the job, and keeps at it until nothing is left.
	Kill()
}

// Amender is a Job that has settings which can change while it runs.
type Amender interface {
	// Amend gives the job a Spec that RunsLike the one it has.
	Amend(spec *apptree.Process)
}

// Adviser is a Driver that can have doubts about a process which are no reason to refuse it.
type Adviser interface {
	// Advise returns one sentence, or "". It follows a Verify that has passed, and starts nothing.
	Advise(ctx context.Context, spec *apptree.Process) string
}

// Follower is a Driver that must act on the definition itself, apart from any job.
type Follower interface {
	// Follow takes the definition in force, and never blocks. It is first called after
	// the Adopt calls of a monitor's start.
	Follow(def *apptree.Definition)
}

// NoteKeeper is a Driver that finds leftovers by notes in the monitor's folder.
type NoteKeeper interface {
	// RestoreNotes writes again the notes that these jobs have lost. They are of all kinds.
	RestoreNotes(recorded []job.Recorded) error
}

// Closer is a Driver whose work does not simply end with that of its host.
type Closer interface {
	// Close returns within a few seconds, and leaves released jobs running.
	Close()
}

// Search is what a monitor knows at its start, when it looks for leftovers.
type Search struct {
	// Recorded are the jobs in the store, of all kinds.
	Recorded []job.Recorded
	// Guarded are the jobs that the guard knows.
	Guarded    []job.ID
	Definition *apptree.Definition
	// AccountsFor reports whether a marker is that of a forked job which this monitor
	// adopts or has started.
	AccountsFor func(marker string) bool
}

// LogRequest asks for at most Limit bytes of a process's output.
type LogRequest struct {
	// From is the Next of the previous piece. If it is zero, the piece begins TailLines
	// lines before the end, or at the start if that is negative.
	From      LogCursor
	TailLines int
	Limit     int
}

// LogPiece is a part of a process's output.
type LogPiece struct {
	Data []byte
	Next LogCursor
	// More says that there may be more to read at once.
	More bool
}

// LogCursor is a place in a process's output. It has a field for each kind of log, and
// a driver leaves the others as they are, since a new definition may change the kind of
// a process while its output is followed. Clients hold it as JSON.
type LogCursor struct {
	File    output.Position `json:"file"`
	Journal string          `json:"journal,omitempty"`
}
