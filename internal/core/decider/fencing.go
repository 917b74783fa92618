package decider

import "time"

// quorumClock knows how long a decider has had a quorum without a break.
type quorumClock struct {
	has   bool
	since time.Duration
}

func (q *quorumClock) note(now time.Duration, has bool) {
	if has != q.has {
		q.has, q.since = has, now
	}
}

// hostsHadTimeToReturn reports whether a host's silence can be held against it.
// When a fault of the whole network ends, the deciders may find each other before
// the monitors have given up their dead connections and made new ones.
func (d *Decider) hostsHadTimeToReturn() bool {
	return d.quorate.has && d.leaseAlarm.passed(d.now, d.quorate.since+2*d.Timing().Silence())
}
