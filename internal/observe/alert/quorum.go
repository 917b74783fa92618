package alert

import (
	"fmt"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
)

// startGrace is how long a decider that has never had a quorum waits before it
// raises an alert, since the hosts of a cluster may boot one after the other.
const startGrace = 30 * time.Second

// QuorumSample says whether the decider has a quorum at one moment.
type QuorumSample struct {
	// Now is on the monotonic clock, and Wall in Unix nanoseconds.
	Now    time.Duration
	Wall   int64
	Quorum bool
	// Why is the reason if there is no quorum.
	Why string
	// Last says that the decider is about to shut itself down, so that an alert must
	// be raised at once or never.
	Last bool
}

// quorumWatch turns samples into alerts that alternate between Lost and Restored.
// A change counts only when it has lasted, so a brief one raises none.
type quorumWatch struct {
	// lost is what operators were last told.
	lost bool
	// had says that this run of the decider has had a quorum.
	had bool
	// change is the first of the unbroken run of samples that contradict lost.
	change *QuorumSample
}

// observe returns an alert if the sample completes a change that has lasted a lease.
func (q *quorumWatch) observe(sample QuorumSample, lease time.Duration, self apptree.HostName) (a Alert, changed bool) {
	q.had = q.had || sample.Quorum
	if sample.Quorum != q.lost { // as operators were told
		q.change = nil
		return Alert{}, false
	}
	if q.change == nil {
		q.change = &sample
	}
	wait := lease
	if !q.had {
		wait = max(wait, startGrace)
	}
	if sample.Now-q.change.Now < wait && !sample.Last {
		return Alert{}, false
	}
	a = Alert{
		Kind: apptree.AlertQuorum, State: Lost, Name: string(self), Host: self, Reason: sample.Why, Time: api.WallTime(q.change.Wall),
		Text: fmt.Sprintf("decider %s has lost the quorum", self),
	}
	if sample.Quorum {
		a.State, a.Text = Restored, fmt.Sprintf("decider %s has a quorum again", self)
	}
	q.lost, q.change = !sample.Quorum, nil
	return a, true
}
