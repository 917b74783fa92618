package hostnet

import "time"

const (
	// flicker is how long a lack must last to count. A move costs more than so short an outage.
	flicker = 225 * time.Millisecond
	// headStart is how much sooner a standby host tells of a lack than the host that
	// runs the process, and how much later of its end. When a switch that they share
	// fails or returns, the process then stays where it is. It exceeds pollEvery.
	headStart = 150 * time.Millisecond
	// Flickers count once they add up to tolerated. Each stretch of good service
	// makes up for 1/forgiveness of its length.
	tolerated   = time.Second
	forgiveness = 4
	// steady is how long a link must work for its return to have been real. After
	// maxRelapses returns in a row that were not, the next is believed only then.
	steady      = 3 * time.Second
	maxRelapses = 2
)

// verdict turns what is seen of one need into the lack to act on. It reads no clock.
type verdict struct {
	// A lack counts once it has lasted lossWait, and until it has been over for returnWait.
	lossWait, returnWait time.Duration
	// lack is the outcome.
	lack string

	// seen is what the last look found, and seenAt when. fault is the last lack that any found.
	seen, fault string
	seenAt      time.Duration
	// since is when the need last went from met to unmet, or back.
	since time.Duration
	// lost is the time without service that has not been made up for.
	lost time.Duration
	// relapses counts the lacks in a row that came before steadyAt.
	relapses int
	steadyAt time.Duration
}

// verdicts are those on one need, for a host that runs the process and for one that does not.
type verdicts struct{ running, standby verdict }

// firstVerdicts believe the first look, so that it is known before any start.
func firstVerdicts(now time.Duration, seen string) *verdicts {
	first := verdict{lack: seen, seen: seen, fault: seen, seenAt: now, since: now}
	both := &verdicts{first, first}
	both.running.lossWait = flicker + headStart
	both.standby.lossWait, both.standby.returnWait = flicker, headStart
	return both
}

func (v *verdict) see(now time.Duration, seen string) {
	switch elapsed := now - v.seenAt; {
	case (seen == "") != (v.seen == ""):
		v.since = now
	case seen == "":
		v.lost = max(v.lost-elapsed/forgiveness, 0)
	default:
		v.lost = min(v.lost+elapsed, tolerated)
	}
	if v.seen, v.seenAt = seen, now; seen == "" {
		v.met(now)
	} else {
		v.unmet(now)
	}
}

func (v *verdict) unmet(now time.Duration) {
	switch v.fault = v.seen; {
	case v.lack != "":
		// While it flaps, one reason stands, or each flap would be a report and a log entry.
		if v.relapses >= maxRelapses && now-v.since < steady {
			return
		}
	case now-v.since < v.lossWait && v.lost < tolerated:
		return
	case v.lost >= tolerated && now-v.since < v.lossWait:
		v.relapses = maxRelapses
	case v.since < v.steadyAt:
		v.relapses++
	default:
		v.relapses = 0
	}
	v.lack = v.seen
}

func (v *verdict) met(now time.Duration) {
	switch {
	case v.lack == "":
	case v.relapses >= maxRelapses && now-v.since < steady+v.returnWait:
		v.lack = v.fault + " from time to time"
	case now-v.since < v.returnWait:
	default:
		v.lack, v.lost, v.steadyAt = "", 0, v.since+steady
	}
}

// pending reports whether something is seen that is about to count.
func (v *verdict) pending() bool {
	if v.seen != "" {
		return v.lack == ""
	}
	return v.lack != "" && v.seenAt-v.since < v.returnWait
}
