// Package wire defines the messages between daemons, who may send which, and
// their encoding.
//
// Every field has a fixed CBOR key that is never reused or retyped, so that two
// releases understand each other.
//
// The cores of monitor and decider make and read the messages. The transport
// carries them, and the stores use the same encoding.
package wire

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/link"
	"coppice/recovery"
)

// Peer is a daemon at the other end of a link, as its certificate names it.
type Peer string

const deciderPrefix, monitorPrefix = "decider ", "monitor "

// DeciderOn returns the decider of a host.
func DeciderOn(host apptree.HostName) Peer { return Peer(deciderPrefix + host) }

// MonitorOn returns the monitor of a host.
func MonitorOn(host apptree.HostName) Peer { return Peer(monitorPrefix + host) }

// IsDecider tells a decider from a monitor.
func (p Peer) IsDecider() bool { return strings.HasPrefix(string(p), deciderPrefix) }

// Host returns the peer's host.
func (p Peer) Host() apptree.HostName { return apptree.HostName(p[len(deciderPrefix):]) }

// ClusterID is fixed when a cluster is founded.
type ClusterID string

// The link's types, for Coppice's messages.
type (
	Links  = link.Links[Peer, Message]
	Frame  = link.Frame[Message]
	Packet = link.Packet[Peer, Message]
)

// Message has at most one body. One without is a heartbeat. It must not be
// changed once it is sent.
type Message struct {
	Lamport uint64 `cbor:"1,keyasint,omitempty"`

	// From a monitor.
	Report *Report `cbor:"2,keyasint,omitempty"`
	Renew  *Renew  `cbor:"3,keyasint,omitempty"`
	Reply  *Query  `cbor:"13,keyasint,omitempty"`

	// From a decider to a monitor.
	Query  *Query  `cbor:"14,keyasint,omitempty"`
	Goals  *Goals  `cbor:"4,keyasint,omitempty"`
	Grant  *Grant  `cbor:"5,keyasint,omitempty"`
	Behind *Behind `cbor:"6,keyasint,omitempty"`

	// Between deciders.
	View      *View             `cbor:"7,keyasint,omitempty"`
	Consensus *fscons.Message   `cbor:"8,keyasint,omitempty"`
	Command   *recovery.Command `cbor:"9,keyasint,omitempty"`
	Welcome   *Welcome          `cbor:"10,keyasint,omitempty"`
	Vector    *Vector           `cbor:"11,keyasint,omitempty"`
	Relayed   []Report          `cbor:"12,keyasint,omitempty"`
}

// IsHeartbeat reports whether the message has no body, or only a Renew.
func (m *Message) IsHeartbeat() bool {
	return m.Report == nil && m.Goals == nil && m.Grant == nil && m.Behind == nil && m.View == nil &&
		m.Consensus == nil && m.Command == nil && m.Welcome == nil && m.Vector == nil && m.Relayed == nil &&
		m.Query == nil && m.Reply == nil
}

// CheckSender refuses a message that the sender's role does not allow.
func (m *Message) CheckSender(from Peer) error {
	switch {
	case from.IsDecider() && (m.Renew != nil || m.Report != nil || m.Reply != nil):
		return fmt.Errorf("%s may not speak as a monitor", from)
	case from.IsDecider():
		return nil
	case m.Consensus != nil || m.View != nil || m.Welcome != nil || m.Vector != nil:
		return fmt.Errorf("%s may not vote", from)
	case m.Command != nil || m.Goals != nil || m.Grant != nil || m.Behind != nil || m.Query != nil:
		return fmt.Errorf("%s may not give orders", from)
	case len(m.Relayed) > 0 || m.Report != nil && !m.Report.isAbout(from.Host()):
		return fmt.Errorf("%s may speak only for its own host", from)
	}
	return nil
}

func (r *Report) isAbout(host apptree.HostName) bool {
	return r.Host == host && !slices.ContainsFunc(r.Processes, func(o recovery.Observation) bool { return o.Host != host })
}

// Report is a monitor's row of the vector: all of it, or what has changed since
// the last report on this link.
type Report struct {
	Host      apptree.HostName       `cbor:"1,keyasint,omitempty"`
	Run       recovery.MonitorRun    `cbor:"2,keyasint,omitempty"`
	Seq       uint64                 `cbor:"3,keyasint,omitempty"`
	Whole     bool                   `cbor:"4,keyasint,omitempty"`
	Monitor   *MonitorInfo           `cbor:"5,keyasint,omitempty"`
	Processes []recovery.Observation `cbor:"6,keyasint,omitempty"`
	Verdicts  []Verdict              `cbor:"7,keyasint,omitempty"`
}

// MonitorInfo is what a monitor says of itself.
type MonitorInfo struct {
	// Cluster is the one whose goals it has obeyed, if any.
	Cluster     ClusterID          `cbor:"1,keyasint,omitempty"`
	DefinedAt   uint64             `cbor:"2,keyasint,omitempty"`
	FileDigest  string             `cbor:"3,keyasint,omitempty"`
	PID         int                `cbor:"4,keyasint,omitempty"`
	GuardPID    int                `cbor:"5,keyasint,omitempty"`
	Containment string             `cbor:"6,keyasint,omitempty"`
	Lease       recovery.LeaseView `cbor:"7,keyasint,omitempty"`
	// Fault says why it cannot start processes.
	Fault string `cbor:"8,keyasint,omitempty"`
	Vote  Vote   `cbor:"9,keyasint,omitempty"`
	// KeysExpire is the Unix time at which its certificate expires.
	KeysExpire int64  `cbor:"10,keyasint,omitempty"`
	Release    string `cbor:"11,keyasint,omitempty"`
	// Trouble says what is wrong with the monitor itself. It is only shown.
	Trouble string `cbor:"12,keyasint,omitempty"`
	// Rules are the newest that its release knows.
	Rules recovery.Rules `cbor:"13,keyasint,omitempty"`
	// Condition is nil for a host that lacks nothing. Messages share it, so it is
	// replaced and never changed.
	Condition *recovery.Condition `cbor:"14,keyasint,omitzero"`
}

// Proposal is a definition for a monitor to vote on.
type Proposal struct {
	Index  uint64 `cbor:"1,keyasint,omitempty"`
	Source string `cbor:"2,keyasint,omitempty"`
}

// Vote is a monitor's answer to the Proposal of that index: yes, unless it has a refusal.
type Vote struct {
	Index   uint64 `cbor:"1,keyasint,omitempty"`
	Refusal string `cbor:"2,keyasint,omitempty"`
	// Warnings has a line for each doubt that is no reason to refuse.
	Warnings string `cbor:"3,keyasint,omitempty"`
}

// Query is a question that a decider's shell has for a monitor's, or the answer.
// The cores only pass it on.
type Query struct {
	ID   uint64 `cbor:"1,keyasint,omitempty"`
	Data []byte `cbor:"2,keyasint,omitempty"`
}

// DeciderSet is the deciders whose majority makes a lease.
type DeciderSet struct {
	// SeatedAt is the log index at which they became the deciders.
	SeatedAt  uint64                      `cbor:"1,keyasint,omitempty"`
	Endpoints map[apptree.HostName]string `cbor:"2,keyasint,omitempty"`
}

// Verdict is one observer's result for one check.
type Verdict struct {
	Name        apptree.Name `cbor:"1,keyasint,omitempty"`
	Check       int          `cbor:"2,keyasint,omitempty"`
	Incarnation uint64       `cbor:"3,keyasint,omitempty"`
	// State is Up, or Crashed after too many misses in a row.
	State  aggregate.State `cbor:"4,keyasint,omitempty"`
	Reason string          `cbor:"5,keyasint,omitempty"`
}

// Renew asks for a lease, and is a monitor's heartbeat.
type Renew struct {
	Cluster ClusterID `cbor:"1,keyasint,omitempty"`
	// Epoch is zero when the monitor wants no lease.
	Epoch  uint64        `cbor:"2,keyasint,omitempty"`
	SentAt time.Duration `cbor:"3,keyasint,omitempty"`
	// SeatedAt is that of the DeciderSet whose majority the monitor will count.
	SeatedAt uint64 `cbor:"4,keyasint,omitempty"`
}

// Grant answers a Renew. Its Duration is zero for a refusal.
type Grant struct {
	Epoch    uint64        `cbor:"1,keyasint,omitempty"`
	SentAt   time.Duration `cbor:"2,keyasint,omitempty"`
	Duration time.Duration `cbor:"3,keyasint,omitempty"`
}

// Goals holds a host's goals at a log index: all of them, or those that have
// changed since the last Goals on this link.
type Goals struct {
	Cluster ClusterID       `cbor:"1,keyasint,omitempty"`
	Index   uint64          `cbor:"2,keyasint,omitempty"`
	Whole   bool            `cbor:"3,keyasint,omitempty"`
	Goals   []recovery.Goal `cbor:"4,keyasint,omitempty"`
	Epoch   uint64          `cbor:"5,keyasint,omitempty"`
	Revoked bool            `cbor:"6,keyasint,omitempty"`
	// Source comes with whole goals, unless the monitor has that definition
	// already, or its file is sure to mean the same.
	DefinedAt uint64 `cbor:"7,keyasint,omitempty"`
	Source    string `cbor:"8,keyasint,omitempty"`
	// Deciders and Proposal come with whole goals.
	Deciders *DeciderSet `cbor:"9,keyasint,omitempty"`
	Proposal *Proposal   `cbor:"10,keyasint,omitempty"`
	// Leaving says that the log knows that the host is shutting down. Nacked says that
	// it must, because it missed the vote on a forced commit.
	Leaving bool `cbor:"11,keyasint,omitempty"`
	Nacked  bool `cbor:"12,keyasint,omitempty"`
	// Restarting is a hint: these stop, and are likely to start again at once.
	Restarting []apptree.Name `cbor:"13,keyasint,omitempty"`
}

// Behind tells a monitor that its reports are dropped as older than those of an
// earlier run, or as belonging to another cluster.
type Behind struct {
	Cluster ClusterID `cbor:"1,keyasint,omitempty"`
	// Boot is the boot number that the monitor must exceed, or zero.
	Boot uint64 `cbor:"2,keyasint,omitempty"`
}

// View is what a decider says of itself and of whom it hears, whenever that changes.
type View struct {
	DeciderInfo `cbor:"1,keyasint"`
	// Deciders holds its own opinion of each decider. Hosts holds that of each
	// monitor that is not up.
	Deciders map[apptree.HostName]aggregate.State `cbor:"2,keyasint,omitempty"`
	Hosts    map[apptree.HostName]aggregate.State `cbor:"3,keyasint,omitempty"`
	// Leases holds its announcements that a lease is over, as Expire events, and
	// its requests for and results of fence calls.
	Leases []recovery.LeaseEvent `cbor:"4,keyasint,omitempty"`
}

// DeciderInfo is the part of a View that is about the decider itself.
type DeciderInfo struct {
	Store      recovery.StoreID `cbor:"1,keyasint,omitempty"`
	Cluster    ClusterID        `cbor:"2,keyasint,omitempty"`
	FileDigest string           `cbor:"3,keyasint,omitempty"`
	PID        int              `cbor:"4,keyasint,omitempty"`
	// Abstains says why it casts no vote; it is empty while it does.
	Abstains string `cbor:"5,keyasint,omitempty"`
	// Slow says that its disk keeps it waiting, and Failing that it cannot write.
	Slow    bool `cbor:"6,keyasint,omitempty"`
	Failing bool `cbor:"7,keyasint,omitempty"`
	// Nominee is its choice of coordinator under DST1.
	Nominee apptree.HostName `cbor:"8,keyasint,omitempty"`
	// Settled is the SeatedAt of the newest DeciderSet such that all its grants under
	// earlier sets have run out.
	Settled uint64 `cbor:"9,keyasint,omitempty"`
	// KeysExpire is the Unix time at which its certificate expires.
	KeysExpire int64  `cbor:"10,keyasint,omitempty"`
	Release    string `cbor:"11,keyasint,omitempty"`
	// Trouble says what is wrong with the decider itself. It is only shown.
	Trouble string `cbor:"12,keyasint,omitempty"`
	// Rules are the newest that its release knows.
	Rules recovery.Rules `cbor:"13,keyasint,omitempty"`
}

// Equal reports whether other says the same.
func (v *View) Equal(other *View) bool {
	return other != nil && v.DeciderInfo == other.DeciderInfo && slices.Equal(v.Leases, other.Leases) &&
		maps.Equal(v.Deciders, other.Deciders) && maps.Equal(v.Hosts, other.Hosts)
}

// Welcome gives the state to a decider whose empty store the cluster knows.
type Welcome struct {
	Cluster  ClusterID        `cbor:"1,keyasint,omitempty"`
	Store    recovery.StoreID `cbor:"2,keyasint,omitempty"`
	Snapshot fscons.Snapshot  `cbor:"3,keyasint,omitempty"`
}

// Vector is where a decider's vector differs from the last agreed one. Under
// DST3 the coordinator merges them.
type Vector struct {
	Suspected []apptree.HostName     `cbor:"1,keyasint,omitempty"`
	Processes []recovery.Observation `cbor:"2,keyasint,omitempty"`
}
