package apptree

import (
	"slices"
	"time"
)

// AlertKind is a class of events that an alert can be sent for.
type AlertKind string

// The kinds of alert.
const (
	AlertRecovery  AlertKind = "recovery"
	AlertFailover  AlertKind = "failover"
	AlertUntrusted AlertKind = "untrusted"
	AlertQuorum    AlertKind = "quorum"
)

// Alert holds an [[alert]] table. Exactly one of Command and Webhook is set.
type Alert struct {
	Command []string
	// Webhook is a URL, and a secret.
	Webhook string
	On      []AlertKind
	Timeout time.Duration
}

var (
	alertKinds   = []AlertKind{AlertRecovery, AlertFailover, AlertUntrusted, AlertQuorum}
	alertSection = section{keys: []string{"command", "webhook", "on", "timeout"}}
)

func (cr *clusterReader) readAlerts(v value) {
	items, isArray := v.items()
	if !isArray && v.present() {
		items = []value{v}
	}
	if !cr.reader.atMost(items, maxAlerts, "alerts") {
		return
	}
	for _, item := range items {
		t := cr.reader.table(item, alertSection)
		alert := Alert{On: slices.Clone(alertKinds), Timeout: 10 * time.Second}
		if t.lacks("command", "webhook") {
			cr.faults.refuse(item, `nothing says where the alert goes; add command = "..." or webhook = "https://..."`)
		}
		cr.reader.oneOf(t, "command", "webhook")
		optional(cr.reader, t, "command", &alert.Command, (*reader).command)
		optional(cr.reader, t, "webhook", &alert.Webhook, readWebhook)
		optional(cr.reader, t, "on", &alert.On, readAlertKinds)
		optional(cr.reader, t, "timeout", &alert.Timeout, positiveDuration)
		cr.def.Alerts = append(cr.def.Alerts, alert)
	}
}

func readWebhook(r *reader, v value) string {
	text := r.singleLine(v)
	if text != "" && !isHTTPURL(text) {
		r.faults.refuse(v, `this is not an http or https URL; write it like "https://chat.example.com/hooks/KEY"`)
	}
	return text
}

// readAlertKinds returns a fixed order, since that of the file has no meaning.
func readAlertKinds(r *reader, v value) []AlertKind {
	r.notEmpty(v, "name at least one of "+quoteAll(alertKinds))
	named := readNames(r, v, wordOf(alertKinds...))
	return slices.DeleteFunc(slices.Clone(alertKinds), func(kind AlertKind) bool { return !slices.Contains(named, kind) })
}
