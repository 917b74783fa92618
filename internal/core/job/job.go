// Package job is the vocabulary between a monitor's core and whatever runs processes
// for it: the real runner with its drivers, or a simulated one. A job is one start of a process.
//
// The core gives Actions and hears Events, which are the same for every kind of process.
// Every job ends with one Exited and then one Empty. The monitor's core, the runner, the
// drivers and the guard all use this package; it does no I/O.
package job

import (
	"fmt"
	"net/netip"
	"time"

	"coppice/apptree"
	"coppice/detector"
)

// ID names one start of a process.
type ID struct {
	Name        apptree.Name `cbor:"1,keyasint,omitempty"`
	Incarnation uint64       `cbor:"2,keyasint,omitempty"`
}

func (id ID) String() string { return fmt.Sprintf("%s#%d", id.Name, id.Incarnation) }

// Handle is all that a guard or a later monitor needs to find and end a job.
// It is stored, and sent to a guard that may be of another release, so a key is
// never reused. A reader skips keys that it does not know: a field without which
// it could not end the job needs a new version of the store and of the guard's protocol.
// Only drivers tell from the fields which kind of process a handle is for.
type Handle struct {
	// Main is the main process. It has only a Boot, and no PID, while the job has none.
	Main detector.Identity `cbor:"1,keyasint,omitempty"`
	// Since is the StartTicks of the job's first process, once another is Main.
	Since uint64 `cbor:"2,keyasint,omitempty"`
	// Cgroup is the job's cgroup folder, or empty where there are no cgroups.
	Cgroup string `cbor:"3,keyasint,omitempty"`
	// Marker is in the environment of all the job's descendants.
	Marker string `cbor:"4,keyasint,omitempty"`
	// Address is removed from the host once the job's processes are gone.
	Address netip.Prefix `cbor:"5,keyasint,omitzero"`
	// Unit is the systemd service that the job stands for, if it does.
	Unit string `cbor:"6,keyasint,omitempty"`
	// Agent is set if only an OCF agent can stop the job.
	Agent Agent `cbor:"7,keyasint,omitzero"`
	// NotifySocket is the job's NOTIFY_SOCKET. If that is abstract, it follows from Marker and may be left out.
	NotifySocket string `cbor:"8,keyasint,omitempty"`
}

// SuggestedStop returns the job's own timeout for its stop, or zero if that of its Spec counts.
func (h Handle) SuggestedStop(spec *apptree.Process) time.Duration {
	if spec == nil || !spec.Suggested.Has(apptree.TimeoutOfStop) {
		return 0
	}
	return h.Agent.StopTimeout
}

// Agent is what it takes to call an OCF agent's stop.
type Agent struct {
	// Plan carries a version of its own.
	Plan        Sealed        `cbor:"1,keyasint,omitempty"`
	StopTimeout time.Duration `cbor:"2,keyasint,omitempty"`
}

// Sealed is text that may hold secrets, and that only a driver reads.
type Sealed string

func (Sealed) String() string { return "(sealed)" }

// Verb is what an Action asks for.
type Verb uint8

// A job is either prepared and then released, or adopted. Every job ends with
// exactly one Empty event. A verb for a job that is unknown or empty does nothing.
const (
	// Prepare makes the job known without letting any of it run. It answers with
	// Prepared, or with Exited and Empty. An unreleased job ends with its monitor. If a
	// shortage foils the Release, the job is Prepared anew and needs another.
	Prepare Verb = iota + 1
	// Release lets a prepared job run.
	Release
	// Adopt takes over the job of an earlier monitor.
	Adopt
	// Terminate asks all of the job's processes to stop.
	Terminate
	// Kill ends all of the job's processes, and keeps at it until none is left.
	Kill
	// Watch starts probing a job, here or on another host, with its checks.
	Watch
	// Unwatch ends a Watch.
	Unwatch
	// Amend gives a job a new Spec that RunsLike the one it has.
	Amend
)

// Action is an order to the runner.
type Action struct {
	Verb Verb
	ID   ID
	// Spec goes with Prepare, Adopt, Watch and Amend.
	Spec *apptree.Process
	// HostAddress replaces {address} in probes; with Prepare, Adopt and Watch.
	HostAddress string
	// Handle and WasReady go with Adopt.
	Handle   Handle
	WasReady bool
	// Restarting goes with Terminate: a Prepare of the same Spec is likely to follow.
	Restarting bool
	// Checks goes with Watch: the indexes into Spec.Checks to run.
	Checks []int
}

// Happening is what an Event tells of.
type Happening uint8

// What can happen to a job.
const (
	// Prepared carries the Handle.
	Prepared Happening = iota + 1
	// Started says that the exec succeeded and that the job is not ready yet.
	// A job that is ready by its exec alone sends only Ready.
	Started
	Ready
	// Heartbeat is sd_notify's WATCHDOG=1.
	Heartbeat
	// Hung says that a running job is to count as crashed, and Detail says why.
	Hung
	// Exited says that the main process has ended or could not be started.
	// Detail says how, with its last output.
	Exited
	// Empty says that nothing of the job is left. It follows Exited.
	Empty
	// Probed carries one result of a watched check.
	Probed
	// Moved carries a new Handle, when another process has become the main one, or the
	// timeout for its stop has changed.
	Moved
	// Said carries in Detail what the job says of itself, such as sd_notify's STATUS or
	// an agent's "degraded". An empty one withdraws the last.
	Said
	// Extended asks that the timeout for the job's start, next heartbeat or stop end
	// no sooner than Period from now.
	Extended
	// Repaced changes the interval of the job's heartbeat to Period; 0 is none.
	Repaced
	// StopFailed says that the job has outlasted a Kill or its agent's stop,
	// and Detail why. The runner keeps at it.
	StopFailed
	// StartBlocked says that the host lacks something, named in Detail, that the
	// start needs. The runner keeps trying. An empty Detail withdraws it.
	StartBlocked
	// Unobserved says that the runner cannot look at the job, and Detail why.
	// The runner keeps trying. An empty Detail withdraws it.
	Unobserved
	// Quitting says that the job has begun to end by itself, as with sd_notify's STOPPING=1.
	Quitting
	// Staying withdraws Quitting.
	Staying
	// Warned carries in Detail a doubt about a job that runs all the same.
	Warned
)

// Fault says where a job that failed might yet work.
type Fault uint8

// The classes of failure, as OCF agents tell them apart.
const (
	// Soft: another start may work.
	Soft Fault = iota
	// NotHere: only on another host.
	NotHere
	// Nowhere: on no host, until its definition is mended.
	Nowhere
)

// Event is what the runner reports of a job.
type Event struct {
	What   Happening
	ID     ID
	Handle Handle
	// OK is true for an exit with code 0 and for a probe that passed.
	OK bool
	// Detail is a short plain sentence, without control characters.
	Detail string
	// Check and Took go with Probed.
	Check int
	Took  time.Duration
	// Unmade goes with Probed and Exited: the host could not make the probe or
	// the start, so the failure says nothing of the job.
	Unmade bool
	// Period goes with Extended and Repaced.
	Period time.Duration
	// Unstarted goes with Exited: its program, folder, user or the like was not to be had.
	Unstarted bool
	// Fault goes with Exited and Hung.
	Fault Fault
}
