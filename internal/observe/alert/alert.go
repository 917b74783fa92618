// Package alert tells operators of recoveries, failovers, untrusted processes, hosts
// in trouble and the loss of the quorum, through their commands and webhooks.
//
// An alert normally goes out once, and at least once if the decider that sends it
// dies. To that end every decider derives the same alerts from the log's events, and
// keeps each until it has sent it or learnt that another has. The first decider in
// the cluster's order that is able to send does so. Nothing here makes the decider's
// loop wait.
//
// The decider's shell in package daemon runs one Sender.
package alert

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/plain"
	"coppice/recovery"
)

const maxReasonBytes = 4096

// State is what an alert says has become of its subject.
type State string

// The states.
const (
	Recovering State = "recovering"
	Moved      State = "moved"
	Untrusted  State = "untrusted"
	Lost       State = "lost"
	Restored   State = "restored"
	Unguarded  State = "unguarded"
	Guarded    State = "guarded"
	Unfit      State = "unfit"
	Fit        State = "fit"
)

// hostKind is the kind of the alerts which say that a host could not take over in a
// failover, or can again. `on` has no word for it: such alerts go to every
// destination that asks for failovers.
const hostKind apptree.AlertKind = "host"

var hostAlerts = map[recovery.EventCode]struct {
	state State
	text  string
}{
	recovery.HostUnguarded: {Unguarded, "has no guard"},
	recovery.HostGuarded:   {Guarded, "has a guard again"},
	recovery.HostUnfit:     {Unfit, "is unfit for some of its processes"},
	recovery.HostFit:       {Fit, "is fit again"},
}

// isFor reports whether a destination has asked for this kind of alert.
func (a Alert) isFor(to apptree.Alert) bool {
	return slices.Contains(to.On, a.Kind) || a.Kind == hostKind && slices.Contains(to.On, apptree.AlertFailover)
}

// Alert is the JSON that a destination gets.
type Alert struct {
	// ID is the same in every repetition, whichever decider sends it.
	ID      string            `json:"id"`
	Kind    apptree.AlertKind `json:"kind"`
	State   State             `json:"state"`
	Cluster string            `json:"cluster"`
	// Name is a process, a host, or the decider that has lost or regained the quorum.
	Name         string           `json:"name"`
	Host         apptree.HostName `json:"host"`
	PreviousHost apptree.HostName `json:"previous_host,omitempty"`
	// Text holds only names, since chat services read markup in it. What a
	// program wrote is in Reason.
	Text   string    `json:"text"`
	Reason string    `json:"reason"`
	Time   time.Time `json:"time"`
	// Seq identifies the event behind the alert. It is zero for an alert on the
	// quorum.
	Seq    uint64           `json:"seq,omitempty"`
	Sender apptree.HostName `json:"sender"`
}

// isLocal reports whether only this decider has the alert, since no event is behind it.
func (a Alert) isLocal() bool { return a.Seq == 0 }

// completed fills in the cluster, the sender and the ID, and makes the texts safe to show.
func (a Alert) completed(cluster string, sender apptree.HostName) Alert {
	a.Cluster, a.Sender = cluster, sender
	a.Text = plain.Line(cluster + ": " + a.Text)
	a.Reason = plain.Clip(plain.Line(a.Reason), maxReasonBytes)
	a.ID = digest(a.Kind, a.State, a.Name, fmt.Sprint(a.Seq, a.Time.UnixNano()))
	return a
}

func digest(parts ...any) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
	return hex.EncodeToString(sum[:16])
}

// crashes holds each process's last crash or eviction, until it is started again.
type crashes map[string]recovery.Event

// read must get the events in order. It returns the alert that an event calls for,
// if any. A stop or a move that an operator asked for calls for none.
func (c crashes) read(e recovery.Event) (a Alert, ok bool) {
	a = Alert{Name: e.Name, Host: e.Host, Reason: e.Reason, Time: api.WallTime(e.Wall), Seq: e.Seq}
	switch {
	case e.Subject == recovery.AboutRecovery:
		name := string(e.Crashed)
		crash, crashed := c[name]
		a.Kind, a.State, a.Text = apptree.AlertRecovery, Recovering, e.Reason
		a.Name, a.Host, a.Reason = name, crash.Host, crash.Reason
		return a, crashed
	case e.Subject == recovery.AboutHost:
		about, known := hostAlerts[e.Code]
		a.Kind, a.State, a.Host = hostKind, about.state, apptree.HostName(e.Name)
		a.Text = fmt.Sprintf("host %s %s", e.Name, about.text)
		return a, known
	case e.Subject != recovery.AboutProcess:
	case e.State == aggregate.Crashed, e.Code == recovery.ProcessEvicted:
		c[e.Name] = e
	case e.State == aggregate.Untrusted:
		a.Kind, a.State = apptree.AlertUntrusted, Untrusted
		a.Text = fmt.Sprintf("%s is untrusted, and stays down", e.Name)
		return a, true
	default:
		// The first event of a new incarnation shows where a crashed process went.
		crash, crashed := c[e.Name]
		if !crashed || e.Incarnation == crash.Incarnation {
			break
		}
		delete(c, e.Name)
		a.Kind, a.State, a.PreviousHost, a.Reason = apptree.AlertFailover, Moved, crash.Host, crash.Reason
		a.Text = fmt.Sprintf("%s fails over from %s to %s", e.Name, crash.Host, e.Host)
		return a, e.Host != crash.Host
	}
	return a, false
}
