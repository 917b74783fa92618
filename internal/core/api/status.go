package api

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/recovery"
)

// Status is the cluster as one daemon knows it.
type Status struct {
	Cluster string `json:"cluster"`
	// From names the daemon that answered.
	From        string           `json:"from"`
	Quorum      bool             `json:"quorum"`
	Index       uint64           `json:"index"`
	Coordinator apptree.HostName `json:"coordinator"`
	// AsWanted says that all that is listed is as wanted, and that this daemon
	// knows of nothing that would change that.
	AsWanted bool `json:"as_wanted"`
	// Digest identifies the definition in force. Applying says that a new one has been
	// submitted and is not in force yet.
	Digest   string `json:"digest"`
	Applying bool   `json:"applying"`
	// Rules is the version of the planner's rules in force. It rises once all deciders
	// have been upgraded.
	Rules recovery.Rules `json:"rules,omitempty"`
	// Halted says that `coppice up` has shut everything down.
	Halted bool `json:"halted"`
	// Roots are the tops of the trees that Apps and Processes make.
	Roots     []apptree.Name `json:"roots"`
	Apps      []App          `json:"apps"`
	Processes []Process      `json:"processes"`
	Hosts     []Host         `json:"hosts"`
	Deciders  []Decider      `json:"deciders"`
	// BrokenLinks lists pairs of daemons that are both up, but not in touch.
	BrokenLinks []Link `json:"broken_links"`
	// Warnings begin with why there is no quorum, if there is none.
	Warnings []string `json:"warnings"`
}

// Fine is AsWanted as users see it. A halted cluster has done as it was told, so
// AsWanted is true, but Fine is false because nothing runs.
func (s *Status) Fine() bool { return s.Quorum && s.AsWanted && !s.Halted }

// NewStatus returns a status whose lists are empty rather than null.
func NewStatus() *Status {
	return &Status{
		Roots: []apptree.Name{}, Apps: []App{}, Processes: []Process{}, Hosts: []Host{}, Deciders: []Decider{},
		BrokenLinks: []Link{}, Warnings: []string{},
	}
}

// Node is what applications and processes have in common.
type Node struct {
	Name   apptree.Name    `json:"name"`
	State  aggregate.State `json:"state"`
	Reason string          `json:"reason"`
	// Since is when the state began.
	Since time.Time `json:"since,omitzero"`
	// Critical says that its application crashes with it.
	Critical bool `json:"critical"`
	AsWanted bool `json:"as_wanted"`
	// Blocked says that it will not be up without a host, a retry or an operator.
	Blocked bool `json:"blocked"`
	// WaitsFor is the process that holds it up, if there is one.
	WaitsFor apptree.Name `json:"waits_for"`
}

// App is an application.
type App struct {
	Node
	Members  []apptree.Name `json:"members"`
	Degraded bool           `json:"degraded"`
}

// Process is a process. Its PID is zero while it does not run.
type Process struct {
	Node
	Host        apptree.HostName `json:"host"`
	PID         int              `json:"pid"`
	Incarnation uint64           `json:"incarnation"`
	Restarts    int              `json:"restarts"`
	Movable     bool             `json:"movable"`
	// Held says that an operator stopped it.
	Held   bool `json:"held"`
	Paused bool `json:"paused"`
	// Proving says that it is up, but has crashed so often that it must stay up for a
	// while before it counts as wanted.
	Proving bool `json:"proving"`
	// StatusText is what the process reports about itself, as with sd_notify's STATUS.
	StatusText string `json:"status_text"`
	// LastExit is how it last crashed or finished.
	LastExit string `json:"last_exit"`
}

// Lease is the state of a host's lease.
type Lease string

// A lease is revoked, then expired, and then its host is fenced.
const (
	LeaseNone    Lease = "none"
	LeaseHeld    Lease = "held"
	LeaseRevoked Lease = "revoked"
	LeaseExpired Lease = "expired"
	LeaseFenced  Lease = "fenced"
)

// Host is a host with its monitor and guard.
type Host struct {
	Name        apptree.HostName `json:"name"`
	State       aggregate.State  `json:"state"`
	Reason      string           `json:"reason"`
	MonitorPID  int              `json:"monitor_pid"`
	GuardPID    int              `json:"guard_pid"`
	Containment string           `json:"containment"`
	// Version is the release of its monitor; empty if that is not heard.
	Version string `json:"version"`
	// Witness says that it has a decider and needs no monitor: no process may run on
	// it, and it either is no observer or has never had a monitor.
	Witness bool   `json:"witness"`
	Epoch   uint64 `json:"epoch"`
	Lease   Lease  `json:"lease"`
	Drained bool   `json:"drained"`
	// UnfitFor maps each process that cannot work on the host to what the host lacks.
	UnfitFor map[apptree.Name]string `json:"unfit_for,omitempty"`
	// FenceError is why its fence agent last failed.
	FenceError string    `json:"fence_error"`
	KeysExpire time.Time `json:"certificate_expires,omitzero"`
	// Doubts is set if its monitor had warnings when it last voted on a definition.
	Doubts *Doubts `json:"doubts,omitempty"`
}

// Doubts are a host's warnings about the definition that was proposed at a log index.
type Doubts struct {
	Index    uint64   `json:"index"`
	Warnings []string `json:"warnings"`
}

// Decider is a decider. It is untrusted while it casts no vote.
type Decider struct {
	Name   apptree.HostName `json:"name"`
	State  aggregate.State  `json:"state"`
	Reason string           `json:"reason"`
	PID    int              `json:"pid"`
	// Version is its release; empty if it is not heard.
	Version string `json:"version"`
	// Store identifies the store that it runs on.
	Store      recovery.StoreID `json:"store"`
	KeysExpire time.Time        `json:"certificate_expires,omitzero"`
}

// Link says that the decider on From does not hear a daemon on To.
type Link struct {
	From apptree.HostName `json:"from"`
	To   apptree.HostName `json:"to"`
}
