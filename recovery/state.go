package recovery

import (
	"fmt"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// Bounds on what a State remembers.
const (
	keptEvents   = 4096
	keptReceipts = 1024
	keptVectors  = 256
)

// State is all that the planner remembers. It is plain data, and is what a
// snapshot of the log holds. Its fields, and those of the records in it, are
// exported to be stored and read: only the planner changes them.
type State struct {
	// Index, Time and Lamport are as of the last entry.
	Index   uint64        `cbor:"1,keyasint,omitempty"`
	Time    time.Duration `cbor:"2,keyasint,omitempty"`
	Lamport uint64        `cbor:"3,keyasint,omitempty"`
	// Wall is that of the last entry.
	Wall int64 `cbor:"4,keyasint,omitempty"`
	// Source is the definition in force, and DefinedAt the index that put it there.
	Source    string `cbor:"5,keyasint,omitempty"`
	DefinedAt uint64 `cbor:"6,keyasint,omitempty"`
	// Next is the definition that is being applied.
	Next *Change `cbor:"7,keyasint,omitzero"`
	// Halted holds from a Halt to the next Boot.
	Halted bool `cbor:"8,keyasint,omitempty"`

	// Members are the deciders in their order, and SeatedAt is the index at which they
	// last changed. FixedMembers says that the cluster was founded by other deciders than
	// its definition names, as `coppice up` does; no definition changes those.
	Members      []apptree.HostName `cbor:"9,keyasint,omitempty"`
	SeatedAt     uint64             `cbor:"10,keyasint,omitempty"`
	FixedMembers bool               `cbor:"11,keyasint,omitempty"`

	Processes  map[apptree.Name]*Process     `cbor:"12,keyasint,omitempty"`
	Apps       map[apptree.Name]*App         `cbor:"13,keyasint,omitempty"`
	Hosts      map[apptree.HostName]*Host    `cbor:"14,keyasint,omitempty"`
	Deciders   map[apptree.HostName]*Decider `cbor:"15,keyasint,omitempty"`
	Recoveries map[uint64]*Recovery          `cbor:"16,keyasint,omitempty"`
	// LastRecovery numbers recoveries.
	LastRecovery uint64 `cbor:"17,keyasint,omitempty"`
	// RetiredIncarnation keeps incarnations growing when a name is removed and comes back.
	RetiredIncarnation uint64 `cbor:"18,keyasint,omitempty"`
	// LeastIncarnation is what every new incarnation exceeds after a rescue.
	LeastIncarnation uint64 `cbor:"19,keyasint,omitempty"`

	History *aggregate.History[apptree.Name] `cbor:"20,keyasint,omitzero"`
	// Events are the newest, of which the last has the Seq LastEvent.
	Events    []Event `cbor:"21,keyasint,omitempty"`
	LastEvent uint64  `cbor:"22,keyasint,omitempty"`
	// Receipts are those of the newest commands.
	Receipts []Receipt `cbor:"23,keyasint,omitempty"`

	// Incidents say why processes last stopped or started. Trails holds, for each host,
	// the events of its last trouble. Both are kept for longer than Events.
	Incidents    map[uint64]*Incident         `cbor:"24,keyasint,omitempty"`
	LastIncident uint64                       `cbor:"25,keyasint,omitempty"`
	Trails       map[apptree.HostName][]Event `cbor:"26,keyasint,omitempty"`

	// Rules are those that an entry has switched on.
	Rules Rules `cbor:"27,keyasint,omitempty"`
	// Conditions has an item for each host with which something is wrong.
	Conditions map[apptree.HostName]Condition `cbor:"28,keyasint,omitempty"`
}

// Stage is how far an incarnation has come. It only ever grows, which is why
// a late or repeated report is harmless.
type Stage uint8

// The stages of an incarnation, in their order.
const (
	// Ordered: its goal is out, and nothing has been heard of it.
	Ordered Stage = 1
	// Started: it runs, and is not ready.
	Started Stage = 2
	// Ready: it is up.
	Ready Stage = 3
	// Ended: it has crashed or exited, with something perhaps still running.
	Ended Stage = 4
	// Gone: nothing of it is left.
	Gone Stage = 5
)

// Outcome says what the end of the last incarnation means for the next.
type Outcome uint8

// The outcomes of an incarnation.
const (
	// Unremarkable: it runs, or it was stopped.
	Unremarkable Outcome = 0
	// Failed: it crashed, and will be started again.
	Failed Outcome = 1
	// Finished: it ended normally, and runs again when its application does.
	Finished Outcome = 2
	// Abandoned: it crashed, and its restart policy is "never".
	Abandoned Outcome = 3
	// Distrusted: its restart budget is spent on every host. It shows as untrusted.
	Distrusted Outcome = 4
)

// Shown is the state that operators see, and the wall time at which it began.
type Shown struct {
	State aggregate.State `cbor:"1,keyasint,omitempty"`
	Since int64           `cbor:"2,keyasint,omitempty"`
}

// Process is the planner's record of a process and its newest incarnation.
type Process struct {
	Incarnation uint64           `cbor:"1,keyasint,omitempty"`
	Host        apptree.HostName `cbor:"2,keyasint,omitempty"`
	// Epoch is the lease under which it runs, or zero if it is pinned.
	Epoch uint64 `cbor:"3,keyasint,omitempty"`
	Stage Stage  `cbor:"4,keyasint,omitempty"`
	PID   int    `cbor:"5,keyasint,omitempty"`
	// StartedAt is the index of the entry that ordered the incarnation.
	StartedAt uint64        `cbor:"6,keyasint,omitempty"`
	ReadyAt   time.Duration `cbor:"7,keyasint,omitempty"`
	// Stopping says that the goal is for the incarnation to stop.
	Stopping bool    `cbor:"8,keyasint,omitempty"`
	Outcome  Outcome `cbor:"9,keyasint,omitempty"`
	// Evidence is how the process last crashed or ended.
	Evidence string `cbor:"10,keyasint,omitempty"`
	// Cause is why it was last, or is next, to be restarted.
	Cause string `cbor:"11,keyasint,omitempty"`
	// Held says that an operator stopped it, and has not started it again.
	Held     bool   `cbor:"12,keyasint,omitempty"`
	Restarts int    `cbor:"13,keyasint,omitempty"`
	Budget   Budget `cbor:"14,keyasint,omitempty"`
	Shown    Shown  `cbor:"15,keyasint,omitempty"`
	// Prefer is where an operator wants it to start next.
	Prefer apptree.HostName `cbor:"16,keyasint,omitempty"`
	// Paused leaves it alone. Unrecovered says that it has crashed meanwhile.
	Paused      bool `cbor:"17,keyasint,omitempty"`
	Unrecovered bool `cbor:"18,keyasint,omitempty"`
	// Incident is the ID of what last stopped or started it. Via is the node whose
	// shutdown or start drew it in.
	Incident uint64       `cbor:"19,keyasint,omitempty"`
	Via      apptree.Name `cbor:"20,keyasint,omitempty"`
	// PausedAt is the wall time at which it was last paused.
	PausedAt int64 `cbor:"21,keyasint,omitempty"`

	// These stay zero under FirstRules. OrderedAt is when the incarnation was
	// ordered, Reprieve is that of its Goal, and Spell records repeated failures.
	OrderedAt time.Duration `cbor:"22,keyasint,omitempty"`
	Reprieve  time.Duration `cbor:"23,keyasint,omitempty"`
	Spell     Spell         `cbor:"24,keyasint,omitzero"`

	// StopTimeout is the longest that was observed of the incarnation. It stays zero before ServiceRules.
	StopTimeout time.Duration `cbor:"40,keyasint,omitempty"`
}

// Live reports whether the newest incarnation may be running.
func (p *Process) Live() bool { return p.Stage != Gone }

// Budget is what a process has used of its restart budget, and its back-off.
type Budget struct {
	// Streak counts the crashes since the last healthy run. The first was at StreakAt.
	Streak   int           `cbor:"1,keyasint,omitempty"`
	StreakAt time.Duration `cbor:"2,keyasint,omitempty"`
	// Chronic says that those crashes have gone on for longer than the restart window.
	Chronic bool `cbor:"3,keyasint,omitempty"`
	// Crashes holds the times of those within the window, on the present host.
	Crashes []time.Duration `cbor:"4,keyasint,omitempty"`
	// Spent lists the hosts on which it has been given up.
	Spent []apptree.HostName `cbor:"5,keyasint,omitempty"`
	// NotBefore ends a back-off or a time as untrusted; zero for neither.
	NotBefore time.Duration `cbor:"6,keyasint,omitempty"`
	// Hopeless is set if one crash spent the budget, because a restart could not help.
	Hopeless Reach `cbor:"7,keyasint,omitempty"`
}

// App is the planner's record of an application.
type App struct {
	// Established says that it has been up since it was last shut down.
	Established bool  `cbor:"1,keyasint,omitempty"`
	Shown       Shown `cbor:"2,keyasint,omitempty"`
}

// LeaseState is the state of a host's newest lease.
type LeaseState uint8

// An epoch goes through these in order, and may skip to a new epoch from any
// but the first.
const (
	// Granted: the deciders renew it.
	Granted LeaseState = 0
	// Revoked: they no longer do, and it runs out.
	Revoked LeaseState = 1
	// Expired: it waits for the host's fence agent or watchdog.
	Expired LeaseState = 2
	// Fenced: nothing runs under it any more.
	Fenced LeaseState = 3
)

// String returns the word that status shows.
func (s LeaseState) String() string {
	if word, known := leaseWords[s]; known {
		return word
	}
	return fmt.Sprintf("LeaseState(%d)", uint8(s))
}

var leaseWords = map[LeaseState]string{Granted: "granted", Revoked: "revoked", Expired: "expired", Fenced: "fenced"}

// Host is the planner's record of a host.
type Host struct {
	// State, View and Run are those of the last HostView.
	State aggregate.State `cbor:"1,keyasint,omitempty"`
	View  LeaseView       `cbor:"2,keyasint,omitempty"`
	Run   MonitorRun      `cbor:"3,keyasint,omitempty"`
	// Epoch numbers its leases, and Lease is the state of the newest.
	Epoch uint64     `cbor:"4,keyasint,omitempty"`
	Lease LeaseState `cbor:"5,keyasint,omitempty"`
	// LeaseExpected is until when placement waits for a host that is up to get its lease.
	LeaseExpected time.Duration `cbor:"6,keyasint,omitempty"`
	// Readmitted says that it has lost a lease, and not held one since.
	Readmitted bool `cbor:"7,keyasint,omitempty"`
	// Call is the outstanding call of the fence agent.
	Call *FenceCall `cbor:"8,keyasint,omitzero"`
	// Due is when the watchdog has fired, a call is given up, or the next may be made.
	Due time.Duration `cbor:"9,keyasint,omitempty"`
	// FenceFailures counts the failed calls in a row, of which FenceError tells the last.
	FenceFailures int    `cbor:"10,keyasint,omitempty"`
	FenceError    string `cbor:"11,keyasint,omitempty"`
	// Condemned says that an operator has fenced it, and so wants its power cut whatever it runs.
	Condemned bool `cbor:"12,keyasint,omitempty"`
	// Drained says that it takes no movable process.
	Drained bool `cbor:"13,keyasint,omitempty"`
	// Nacked is the ID of the run of its monitor that missed the vote on a forced commit,
	// and so must shut down.
	Nacked uint64 `cbor:"14,keyasint,omitempty"`
	// Troubled says that the trouble in its trail is not over.
	Troubled bool `cbor:"15,keyasint,omitempty"`

	// These stay zero under FirstRules. StopBy is how long a host that is still heard
	// may take to stop its movable processes before its fence agent is called. Off says
	// that its power was cut, and it has not been back since.
	StopBy time.Duration `cbor:"16,keyasint,omitempty"`
	Off    bool          `cbor:"17,keyasint,omitempty"`

	// RunSince is the index of the entry that brought the ID of Run, or zero if that was
	// before ServiceRules.
	RunSince uint64 `cbor:"18,keyasint,omitempty"`
}

// FenceCall is one run of a fence agent.
type FenceCall struct {
	Number uint64           `cbor:"1,keyasint,omitempty"`
	By     apptree.HostName `cbor:"2,keyasint,omitempty"`
}

// Decider is the planner's record of a decider.
type Decider struct {
	Store    StoreID         `cbor:"1,keyasint,omitempty"`
	State    aggregate.State `cbor:"2,keyasint,omitempty"`
	Endpoint string          `cbor:"3,keyasint,omitempty"`
}

// Recovery is a shutdown in progress. Nothing below its roots starts until it
// is complete. It then ends, and the processes start like any others that are down.
type Recovery struct {
	ID uint64 `cbor:"1,keyasint,omitempty"`
	// Roots are shut down whole. None lies below a root of any recovery.
	Roots []apptree.Name `cbor:"2,keyasint,omitempty"`
	Cause string         `cbor:"3,keyasint,omitempty"`
	// Crashed is the process whose crash began it, if one did.
	Crashed apptree.Name `cbor:"4,keyasint,omitempty"`
	// Settling is set while it waits for further crashes in the top-level Tree.
	Settling bool         `cbor:"5,keyasint,omitempty"`
	Tree     apptree.Name `cbor:"6,keyasint,omitempty"`
	// Began and Due bound that wait.
	Began time.Duration `cbor:"7,keyasint,omitempty"`
	Due   time.Duration `cbor:"8,keyasint,omitempty"`
}
