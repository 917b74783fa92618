package apptree

import (
	"io/fs"
	"net/netip"
	"time"

	"coppice/aggregate"
)

// Restart says which ends of a process lead to a restart.
type Restart string

// The restart policies.
const (
	RestartAlways    Restart = "always"
	RestartOnFailure Restart = "on-failure"
	RestartNever     Restart = "never"
)

// Timeouts is a set of a process's timeouts.
type Timeouts uint8

// The members of Timeouts: `start_timeout`, `stop_timeout` and `monitor_timeout`.
const (
	TimeoutOfStart Timeouts = 1 << iota
	TimeoutOfStop
	TimeoutOfMonitor
)

// Has reports whether all of these are in the set.
func (t Timeouts) Has(these Timeouts) bool { return t&these == these }

// Process holds a [process.NAME] table, with [defaults] applied. A monitor
// stores it beside each copy that it runs, so the CBOR keys never change.
type Process struct {
	Name Name `cbor:"1,keyasint,omitempty"`
	Kind Kind `cbor:"2,keyasint,omitempty"`
	// Command is an argument vector; a string in the file becomes /bin/sh -c STRING.
	Command []string `cbor:"3,keyasint,omitempty"`
	// Address is a virtual IP. Without an Interface, the one on its subnet is used.
	Address netip.Prefix `cbor:"4,keyasint,omitempty"`
	// Interface is the network interface whose carrier the process follows, whatever
	// its Kind. An Address is put on it.
	Interface string `cbor:"5,keyasint,omitempty"`
	// Unit is the full name of a systemd service.
	Unit  string `cbor:"6,keyasint,omitempty"`
	Agent Agent  `cbor:"7,keyasint,omitempty"`
	// Pidfile says that Command forks a daemon, whose pid appears in this file.
	Pidfile string `cbor:"8,keyasint,omitempty"`

	// Hosts has one entry for a pinned process, and several, in order of
	// preference, for a movable one.
	Hosts []HostName `cbor:"9,keyasint,omitempty"`
	Needs []Name     `cbor:"10,keyasint,omitempty"`
	After []Name     `cbor:"11,keyasint,omitempty"`
	// Apart is symmetric, and names processes only.
	Apart []Name `cbor:"12,keyasint,omitempty"`

	User  string            `cbor:"13,keyasint,omitempty"`
	Group string            `cbor:"14,keyasint,omitempty"`
	Dir   string            `cbor:"15,keyasint,omitempty"`
	Env   map[string]string `cbor:"16,keyasint,omitempty"`
	// EnvFiles are read in order at each start. Env overrides them.
	EnvFiles []EnvFile `cbor:"17,keyasint,omitempty"`
	// Umask is nil for the monitor's own.
	Umask  *fs.FileMode       `cbor:"18,keyasint,omitzero"`
	Limits map[Resource]Limit `cbor:"19,keyasint,omitempty"`
	Log    Log                `cbor:"20,keyasint,omitempty"`

	Ready     Ready         `cbor:"21,keyasint,omitempty"`
	Heartbeat time.Duration `cbor:"22,keyasint,omitempty"`
	Checks    []Check       `cbor:"23,keyasint,omitempty"`
	MaxCPU    CPUBound      `cbor:"24,keyasint,omitempty"`
	// MaxMemory is in bytes, or 0 for no bound.
	MaxMemory int64 `cbor:"25,keyasint,omitempty"`

	Oneshot      bool          `cbor:"26,keyasint,omitempty"`
	Restart      Restart       `cbor:"27,keyasint,omitempty"`
	StartTimeout time.Duration `cbor:"28,keyasint,omitempty"`
	StopTimeout  time.Duration `cbor:"29,keyasint,omitempty"`
	// StopSignal is a name without the SIG prefix, such as "TERM".
	StopSignal string `cbor:"30,keyasint,omitempty"`
	// StopCommand, if set, is run in place of sending StopSignal.
	StopCommand []string `cbor:"31,keyasint,omitempty"`
	// ReloadSignal, named like StopSignal, asks the main process to reload. ReloadCommand,
	// if set, is run in its place.
	ReloadSignal  string   `cbor:"70,keyasint,omitempty"`
	ReloadCommand []string `cbor:"71,keyasint,omitempty"`

	MaxRestarts   int           `cbor:"32,keyasint,omitempty"`
	RestartWindow time.Duration `cbor:"33,keyasint,omitempty"`
	// Retry is how long the process stays untrusted, or Never.
	Retry       time.Duration `cbor:"34,keyasint,omitempty"`
	StableAfter time.Duration `cbor:"35,keyasint,omitempty"`

	// StopMainOnly is stop_scope = "main": only the main process gets StopSignal.
	StopMainOnly bool `cbor:"40,keyasint,omitempty"`
	// InheritEnv names the variables that the process gets from its monitor, beyond the
	// few that every process gets. A name that ends in "*" stands for all that begin so.
	InheritEnv []string `cbor:"50,keyasint,omitempty"`
	// OpenStdin gives the process an input that never ends, in place of /dev/null.
	OpenStdin bool `cbor:"51,keyasint,omitempty"`
	// TTY makes its standard output and error a terminal.
	TTY bool `cbor:"52,keyasint,omitempty"`

	// StartRetries, unless nil, bounds the failed starts in a row, in place of MaxRestarts.
	StartRetries *int `cbor:"60,keyasint,omitzero"`
	// SuccessCodes are the exit codes of a normal end, in order. Without any, that is 0.
	SuccessCodes []int `cbor:"61,keyasint,omitempty"`
	// Manual is autostart = false: the process waits for an operator to start it.
	Manual bool `cbor:"62,keyasint,omitempty"`
	// Dotenv is env_format = "dotenv": EnvFiles are read as the .env of a Procfile is.
	Dotenv bool `cbor:"63,keyasint,omitempty"`

	// Suggested names the timeouts that the file does not spell out, and that the process's
	// agent may therefore suggest. Their fields hold the built-in defaults, for an agent
	// that does not. It is no part of the digest.
	Suggested Timeouts `cbor:"77,keyasint,omitempty" digest:"-"`
}

// Movable reports whether the process may run on more than one host, and so
// only under a lease.
func (p *Process) Movable() bool { return len(p.Hosts) > 1 }

// ReadyKind is the sign by which a started process counts as up.
type ReadyKind string

// The signs of readiness.
const (
	ReadyExec   ReadyKind = "exec"
	ReadyNotify ReadyKind = "notify"
	ReadyProbe  ReadyKind = "probe"
	ReadyFile   ReadyKind = "file"
	ReadyDelay  ReadyKind = "delay"
)

// Ready holds the key `ready`. Kind says which other field applies.
type Ready struct {
	Kind  ReadyKind     `cbor:"1,keyasint,omitempty"`
	Probe Probe         `cbor:"2,keyasint,omitempty"`
	File  string        `cbor:"3,keyasint,omitempty"`
	Delay time.Duration `cbor:"4,keyasint,omitempty"`
}

// Probe is one way to ask whether a process works; exactly one of HTTP, TCP and Command is set.
// In each, {address} stands for the address of the host that runs the process.
type Probe struct {
	HTTP    string   `cbor:"1,keyasint,omitempty"`
	TCP     string   `cbor:"2,keyasint,omitempty"`
	Command []string `cbor:"3,keyasint,omitempty"`
	// SkipVerify is verify = false: HTTP accepts any certificate.
	SkipVerify bool `cbor:"4,keyasint,omitempty"`
	// CA names a file of the certificates that HTTP trusts, in place of the host's.
	CA string `cbor:"5,keyasint,omitempty"`
}

// Check holds a [[process.NAME.check]] table.
type Check struct {
	Probe   Probe         `cbor:"1,keyasint,omitempty"`
	Every   time.Duration `cbor:"2,keyasint,omitempty"`
	Timeout time.Duration `cbor:"3,keyasint,omitempty"`
	Misses  int           `cbor:"4,keyasint,omitempty"`
	// Observers is empty when the process's own host probes it.
	Observers []HostName         `cbor:"5,keyasint,omitempty"`
	Combine   aggregate.Operator `cbor:"6,keyasint,omitempty"`
}
