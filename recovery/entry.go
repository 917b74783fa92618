package recovery

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// Entry is one decided value of the log. One that holds nothing but its time
// lets timers come due.
type Entry struct {
	// Time is elapsed cluster time, the only clock that the planner knows.
	Time time.Duration `cbor:"1,keyasint,omitempty"`
	// Wall is the proposer's Unix time in nanoseconds. It is only ever shown.
	Wall int64 `cbor:"2,keyasint,omitempty"`
	// Lamport is the proposer's logical clock.
	Lamport uint64 `cbor:"3,keyasint,omitempty"`
	// Hosts, Deciders and Processes are the changes to the agreed vector.
	Hosts     []HostView    `cbor:"4,keyasint,omitempty"`
	Deciders  []DeciderView `cbor:"5,keyasint,omitempty"`
	Processes []Observation `cbor:"6,keyasint,omitempty"`
	Leases    []LeaseEvent  `cbor:"7,keyasint,omitempty"`
	Commands  []Command     `cbor:"8,keyasint,omitempty"`
	Ballot    *Ballot       `cbor:"9,keyasint,omitzero"`
	Seat      *Seat         `cbor:"10,keyasint,omitzero"`
	// Rules switches newer rules on, from this entry. Every decider must know them.
	Rules Rules `cbor:"11,keyasint,omitempty"`
	// Conditions replace those of the hosts that they name.
	Conditions map[apptree.HostName]Condition `cbor:"12,keyasint,omitempty"`
}

// Empty reports whether the entry holds nothing but its time.
func (e Entry) Empty() bool {
	return len(e.Hosts)+len(e.Deciders)+len(e.Processes)+len(e.Leases)+len(e.Commands)+len(e.Conditions) == 0 &&
		e.Ballot == nil && e.Seat == nil && e.Rules == 0
}

// Observation is what is known of one incarnation of a process.
type Observation struct {
	Name        apptree.Name     `cbor:"1,keyasint,omitempty"`
	Host        apptree.HostName `cbor:"2,keyasint,omitempty"`
	Incarnation uint64           `cbor:"3,keyasint,omitempty"`
	// State is Starting, Up, Crashed, or Down after a stop or an exit with code 0.
	State aggregate.State `cbor:"4,keyasint,omitempty"`
	// Gone says that nothing of the incarnation is left, and that it will never start.
	Gone bool `cbor:"5,keyasint,omitempty"`
	// Blameless marks a crash that was the host's fault. It costs no restart budget.
	Blameless bool   `cbor:"6,keyasint,omitempty"`
	PID       int    `cbor:"7,keyasint,omitempty"`
	Reason    string `cbor:"8,keyasint,omitempty"`
	// Unsure marks an end that a restarted monitor cannot tell from a stop that
	// its predecessor began.
	Unsure bool `cbor:"9,keyasint,omitempty"`
	// Hopeless says where a process that crashed is known not to work, so that no restart is tried there.
	Hopeless Reach `cbor:"10,keyasint,omitempty"`
	// Note is what a running process says of itself, or why it will not stop. It
	// is for display, and never news.
	Note string `cbor:"11,keyasint,omitempty"`
	// Witness is who saw a crash.
	Witness Witness `cbor:"12,keyasint,omitempty"`
	// Unstarted marks a crash before the program could run, as when the host does
	// not have it. It must be false under FirstRules.
	Unstarted bool `cbor:"13,keyasint,omitempty"`
	// Unobserved says that its monitor cannot look at it. Like Note, it stays out of the log.
	Unobserved bool `cbor:"14,keyasint,omitempty"`
	// Unready marks the end of a process with `start_retries` that never got ready. Only its
	// monitor can tell, since the log may miss a short time as ready. It needs ServiceRules.
	Unready bool `cbor:"20,keyasint,omitempty"`
	// StopTimeout is what its host allows for its stop, if the definition leaves that to
	// its agent. It must be zero before ServiceRules.
	StopTimeout time.Duration `cbor:"37,keyasint,omitempty"`
	// Warning is a doubt about a process that runs all the same. Like Note, it stays out of the log.
	Warning string `cbor:"38,keyasint,omitempty"`
}

// Reach is how far a fault extends. Zero means that the next start may well succeed.
type Reach uint8

// The reaches of a fault.
const (
	// OnThisHost: another host may do.
	OnThisHost Reach = 1
	// Everywhere: no host will do.
	Everywhere Reach = 2
)

func (o Observation) stage() Stage {
	switch {
	case o.Gone:
		return Gone
	case o.State == aggregate.Crashed || o.State == aggregate.Down:
		return Ended
	case o.State == aggregate.Up:
		return Ready
	case o.State == aggregate.Starting:
		return Started
	}
	return Ordered
}

// HostView is the deciders' combined view of a host, with what its monitor
// says about its lease.
type HostView struct {
	Name apptree.HostName `cbor:"1,keyasint,omitempty"`
	// State is Up, Crashed (suspected), or Unknown before its first report.
	State aggregate.State `cbor:"2,keyasint,omitempty"`
	Lease LeaseView       `cbor:"3,keyasint,omitempty"`
	Run   MonitorRun      `cbor:"4,keyasint,omitempty"`
	// UnheardBy names the deciders that suspect it, as in "h1, h3". It is only ever shown.
	UnheardBy string `cbor:"5,keyasint,omitempty"`
}

// MonitorRun names one run of a host's monitor. A run gets goals only once the
// log knows of it, so they are never older than what an earlier run reported.
type MonitorRun struct {
	// Boot orders the runs. ID is random, and tells apart two with one Boot.
	Boot uint64 `cbor:"1,keyasint,omitempty"`
	ID   uint64 `cbor:"2,keyasint,omitempty"`
}

// LeaseView is what a monitor reports of its lease. An epoch of zero is none.
type LeaseView struct {
	// Holds is the epoch under which it may run movable processes now.
	Holds uint64 `cbor:"1,keyasint,omitempty"`
	// Lapsed is the newest epoch that it has given up.
	Lapsed uint64 `cbor:"2,keyasint,omitempty"`
	// Cleared is the newest given-up epoch of which no copy is left.
	Cleared uint64 `cbor:"3,keyasint,omitempty"`
	// Leaving says that the host is shutting down, and wants its processes stopped.
	Leaving bool `cbor:"4,keyasint,omitempty"`
	// Unfit says that the monitor cannot record a start, and so makes none.
	Unfit bool `cbor:"5,keyasint,omitempty"`
}

// DeciderView is the state of a decider: Up, Crashed, or Untrusted while it
// casts no vote.
type DeciderView struct {
	Name  apptree.HostName `cbor:"1,keyasint,omitempty"`
	State aggregate.State  `cbor:"2,keyasint,omitempty"`
}

// LeaseStep is a step on the way from a suspected host to a fenced one.
type LeaseStep uint8

// The steps, in their order.
const (
	// Revoke tells the deciders to grant the epoch no more.
	Revoke LeaseStep = 1
	// Expire says that a majority has announced that the lease is over.
	Expire LeaseStep = 2
	// CallFence entitles the decider By to run the host's fence agent once.
	CallFence LeaseStep = 3
	// FenceSucceeded and FenceFailed are the results of that call.
	FenceSucceeded LeaseStep = 4
	FenceFailed    LeaseStep = 5
)

// LeaseEvent is a step for one epoch of one host.
type LeaseEvent struct {
	Step  LeaseStep        `cbor:"1,keyasint,omitempty"`
	Host  apptree.HostName `cbor:"2,keyasint,omitempty"`
	Epoch uint64           `cbor:"3,keyasint,omitempty"`
	By    apptree.HostName `cbor:"4,keyasint,omitempty"`
	// Call is By's own number for a call of the fence agent.
	Call   uint64 `cbor:"5,keyasint,omitempty"`
	Reason string `cbor:"6,keyasint,omitempty"`
}

// Verb is what an operator asks for.
type Verb string

// The operator's commands.
const (
	// Start, Stop, Restart and Clear take a Name.
	Start   Verb = "start"
	Stop    Verb = "stop"
	Restart Verb = "restart"
	Clear   Verb = "clear"
	// Reload and Signal take a Name, and Signal also a Signal. They need ServiceRules. The
	// planner only records them, for the incarnations that run at their entry.
	Reload Verb = "reload"
	Signal Verb = "signal"
	// Pause and Resume act on everything if they have no Name.
	Pause  Verb = "pause"
	Resume Verb = "resume"
	// Move takes a Name and a Host; the next four take a Host.
	Move    Verb = "move"
	Drain   Verb = "drain"
	Undrain Verb = "undrain"
	Fence   Verb = "fence"
	// ConfirmOff is an operator's word that a host is off.
	ConfirmOff Verb = "confirm-off"
	// Halt stops everything until Boot, and leaves what operators stopped as it is.
	Halt Verb = "halt"
	Boot Verb = "boot"
	// Define puts the definition in Source in force.
	Define Verb = "apply"
	// Readmit lets the decider Host vote with the store Store.
	Readmit Verb = "readmit"
)

// CommandID makes a repeated request act once. Each command needs one of its own.
type CommandID string

// StoreID is the random identity of a decider's store.
type StoreID string

// Command is an operator's request.
type Command struct {
	ID     CommandID        `cbor:"1,keyasint,omitempty" json:"id"`
	Verb   Verb             `cbor:"2,keyasint,omitempty" json:"verb"`
	Name   apptree.Name     `cbor:"3,keyasint,omitempty" json:"name,omitempty"`
	Host   apptree.HostName `cbor:"4,keyasint,omitempty" json:"host,omitempty"`
	Store  StoreID          `cbor:"5,keyasint,omitempty" json:"store,omitempty"`
	Source string           `cbor:"6,keyasint,omitempty" json:"source,omitempty"`
	// Replaces, if set, must still be the digest of the definition in force, or
	// for Readmit the decider's store.
	Replaces string `cbor:"7,keyasint,omitempty" json:"replaces,omitempty"`
	// Signal is a name without the SIG prefix, such as "USR1".
	Signal string `cbor:"8,keyasint,omitempty" json:"signal,omitempty"`
}

// Receipt says how a command was taken.
type Receipt struct {
	ID CommandID `cbor:"1,keyasint,omitempty"`
	// Index is that of the entry that settled it, or for an open one brought it.
	Index uint64 `cbor:"2,keyasint,omitempty"`
	// Refusal is empty when the command was accepted.
	Refusal string `cbor:"3,keyasint,omitempty"`
	// Open says that a definition may still be refused.
	Open bool `cbor:"4,keyasint,omitempty"`
	// Vetoed says that a host voted against the definition, so that a repeat is of no use.
	Vetoed bool `cbor:"5,keyasint,omitempty"`
}

// Goal is a level, not a command: this incarnation runs on this host, or does not.
type Goal struct {
	Name        apptree.Name     `cbor:"1,keyasint,omitempty"`
	Host        apptree.HostName `cbor:"2,keyasint,omitempty"`
	Incarnation uint64           `cbor:"3,keyasint,omitempty"`
	Run         bool             `cbor:"4,keyasint,omitempty"`
	// Epoch is the lease under which a movable process runs; zero for a pinned one.
	Epoch uint64 `cbor:"5,keyasint,omitempty"`
	// Seen says that the incarnation has been started, so that a monitor with
	// no record of it must not start it again.
	Seen bool `cbor:"6,keyasint,omitempty"`
	// Watch says that the process is up, and its checks should run.
	Watch bool `cbor:"7,keyasint,omitempty"`
	// Ready says that the log has it as up. Like Seen, it is for a monitor that
	// has restarted, and a change of it alone is not among a Result's Goals.
	Ready bool `cbor:"8,keyasint,omitempty"`
	// Reprieve is how long after the lease's end the watchdog may be fed while it stops.
	Reprieve time.Duration `cbor:"9,keyasint,omitempty"`
}
