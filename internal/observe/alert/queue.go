package alert

import (
	"slices"
	"time"
)

const maxWaiting = 1000

// waiting is an alert that has not been delivered yet.
type waiting struct {
	Alert
	since      time.Time
	rejections int
}

// queue holds at most maxWaiting alerts for one destination, in the order of
// sending: first the local ones, which no other decider can send, and then the
// others by Seq.
type queue struct{ alerts []waiting }

func (q *queue) len() int { return len(q.alerts) }

// head returns the next alert to send. The queue must not be empty.
func (q *queue) head() waiting { return q.alerts[0] }

func (q *queue) countLocal() (n int) {
	for n < len(q.alerts) && q.alerts[n].isLocal() {
		n++
	}
	return n
}

// local returns the alerts that would be lost with this decider.
func (q *queue) local() (alerts []Alert) {
	for _, w := range q.alerts[:q.countLocal()] {
		alerts = append(alerts, w.Alert)
	}
	return alerts
}

// done returns the event up to which nothing is left to send, given the last
// event that was considered for this queue.
func (q *queue) done(considered uint64) uint64 {
	if n := q.countLocal(); n < len(q.alerts) {
		return q.alerts[n].Seq - 1
	}
	return considered
}

// add must get the alerts for events in the order of Seq. A full queue drops the
// oldest of those, and a local alert only if it holds nothing else.
func (q *queue) add(a Alert, now time.Time) (dropped bool) {
	if dropped = len(q.alerts) >= maxWaiting; dropped {
		oldest := q.countLocal() % len(q.alerts)
		q.alerts = slices.Delete(q.alerts, oldest, oldest+1)
	}
	at := len(q.alerts)
	if a.isLocal() {
		at = q.countLocal()
	}
	q.alerts = slices.Insert(q.alerts, at, waiting{Alert: a, since: now})
	return dropped
}

// reject counts a rejection of the alert with that ID, if it still waits.
func (q *queue) reject(id string) {
	if i := slices.IndexFunc(q.alerts, func(w waiting) bool { return w.ID == id }); i >= 0 {
		q.alerts[i].rejections++
	}
}

// remove returns how many alerts it has removed.
func (q *queue) remove(gone func(waiting) bool) int {
	before := len(q.alerts)
	if q.alerts = slices.DeleteFunc(q.alerts, gone); len(q.alerts) == 0 {
		q.alerts = nil // frees the memory of a burst
	}
	return before - len(q.alerts)
}
