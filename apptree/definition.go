package apptree

import (
	"time"

	"coppice/aggregate"
)

// Name names an application or a process. The two share one namespace.
type Name string

// HostName names a host, and so the monitor and the decider on it.
type HostName string

// LocalHost is the only host of a definition that has no [host] table.
const LocalHost HostName = "local"

// Never stands for "never" in Cluster.MaxSuspicions and Process.Retry.
const Never = -1

// Definition is a checked definition with all defaults filled in. Treat it as
// read-only.
type Definition struct {
	// Source is the text as UTF-8 with LF line ends. It may hold secrets.
	Source    string
	Cluster   Cluster
	Hosts     map[HostName]*Host
	Apps      map[Name]*App
	Processes map[Name]*Process
	Alerts    []Alert
	// HostOrder lists the hosts as the file does.
	HostOrder []HostName
	// Roots are the top-level applications and processes, as the file lists them.
	Roots []*Node
	// Nodes holds every application and process, each application before its members.
	Nodes []*Node

	byName map[Name]*Node
	digest string
	// lenient is the answer of HasLenientSpelling.
	lenient bool
	// decidersAt has the file and line of a fault that CheckFounding finds.
	decidersAt Error
	// contradictions is the answer of CheckTimeouts.
	contradictions Errors
	// takesSuggestions says that a process is of a kind that can suggest timeouts.
	takesSuggestions bool
}

// Node returns the application or process of that name, or nil.
func (d *Definition) Node(name Name) *Node { return d.byName[name] }

// HasLenientSpelling reports whether Source spells a value in a way that the first release
// refuses: a later key even at its default, a standard stream as `log`, a time span of
// systemd, "infinity", or a word in another letter case. The Digest need not show it.
func (d *Definition) HasLenientSpelling() bool { return d.lenient }

// Node is the place of an application or process in the tree. Exactly one of
// App and Process is set.
type Node struct {
	Name    Name
	App     *App
	Process *Process
	// Position is the node's index in Definition.Nodes.
	Position int
	Parent   *Node
	Members  []*Node
	// Critical says that the parent crashes with this node (R-rec).
	Critical bool
	// Previous and Next are the neighbours in a parent whose order is a sequence.
	Previous, Next *Node
	// Needs and After point to what starts first; NeededBy and Before point back.
	Needs, After     []*Node
	NeededBy, Before []*Node
}

// Strategy says whose vector enters the history matrix.
type Strategy string

// The three strategies of the thesis, chapter 8.
const (
	DST1 Strategy = "dst1"
	DST2 Strategy = "dst2"
	DST3 Strategy = "dst3"
)

// CommitForm is the form of atomic commitment by which a new definition is applied.
type CommitForm string

// The forms of commitment.
const (
	CommitWeak   CommitForm = "weak"
	CommitForced CommitForm = "forced"
)

// Cluster holds the [cluster] table.
type Cluster struct {
	Name      string
	Deciders  []HostName
	Lease     time.Duration
	Settle    time.Duration
	SettleMax time.Duration
	Strategy  Strategy
	// MaxSuspicions is 0 for FS-Cons-1, Never for FS-Cons-3, else FS-Cons-2.
	MaxSuspicions int
	Combine       aggregate.Operator
	Commit        CommitForm
}

// Host holds a [host.NAME] table.
type Host struct {
	Name HostName
	// Address is a DNS name or an IP address, without brackets or port.
	Address string
	// Port is where the host's decider listens, if it has one.
	Port            uint16
	Watchdog        string
	WatchdogTimeout time.Duration
	Fence           *Fence
}

// FenceAction is what a fence agent is asked to do to a host.
type FenceAction string

// The actions whose success proves that a host was off.
const (
	FenceOff    FenceAction = "off"
	FenceReboot FenceAction = "reboot"
)

// Fence says how to cut a host's power.
type Fence struct {
	Agent   string
	Params  map[string]string
	Action  FenceAction
	Timeout time.Duration
}

// Order says whether the members of an application wait for each other.
type Order string

// The orders of an application.
const (
	OrderSequence Order = "sequence"
	OrderParallel Order = "parallel"
)

// App holds an [app.NAME] table.
type App struct {
	Name     Name
	Members  []Name
	Critical []Name
	Order    Order
	Together bool
	Needs    []Name
	After    []Name
}
