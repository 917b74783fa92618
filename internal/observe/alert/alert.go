// Package alert tells operators of recoveries, failovers, untrusted processes,
// hosts in trouble and the loss of the quorum, through their commands and webhooks.
//
// Every decider derives the same alerts from the log's events, and keeps each
// until it has sent it or heard that another has. The first decider that can
// send does so, and the rest stand by: an alert normally goes out once, and at
// least once if the sender dies. Nothing here makes the decider's loop wait.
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

// hostKind is that of alerts on a host that a failover could not count on, or
// can again. They go to whoever hears of failovers, and so have no word in `on`.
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
	// Name is a process, a host, or the decider that speaks of its quorum.
	Name         string           `json:"name"`
	Host         apptree.HostName `json:"host"`
	PreviousHost apptree.HostName `json:"previous_host,omitempty"`
	// Text holds only names, since chat services read markup in it. What a
	// program wrote is in Reason.
	Text   string    `json:"text"`
	Reason string    `json:"reason"`
	Time   time.Time `json:"time"`
	// Seq is that of the event, and zero for the quorum, which has none.
	Seq    uint64           `json:"seq,omitempty"`
	Sender apptree.HostName `json:"sender"`
}

// sealed completes an alert for a cluster.
func (a Alert) sealed(cluster string, sender apptree.HostName) Alert {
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

// read takes the events in order, and returns the alert that one calls for.
// What an operator stops or moves calls for none.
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
