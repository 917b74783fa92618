package hostnet

import "time"

const (
	// minOutage is how long a lack must last to count. Moving a process costs more
	// than a shorter outage does.
	minOutage = 225 * time.Millisecond
	// standbyLead is how much sooner a standby host reports a lack than the host that
	// runs the process, and how much later it reports the lack's end. So when a switch
	// that both use fails or returns, the standby never looks better, and the process
	// stays where it is. It must exceed pollEvery.
	standbyLead = 150 * time.Millisecond
	// Shorter outages count too, once they add up to maxDowntime. A time without outage
	// takes 1/decayRatio of its length off that sum.
	maxDowntime = time.Second
	decayRatio  = 4
	// A link flaps if it fails again within stableAfter of its return. After maxFlaps
	// flaps in a row, its next return counts only when it has lasted stableAfter.
	stableAfter = 3 * time.Second
	maxFlaps    = 2
)

// debouncer turns the observations of one need into the lack to report. It reads no clock.
type debouncer struct {
	// A lack counts once it has lasted lossWait, and until it has been over for returnWait.
	lossWait, returnWait time.Duration
	// lack is what to report.
	lack string

	// seen is the latest observation, and seenAt its time. fault is the latest that was a lack.
	seen, fault string
	seenAt      time.Duration
	// since is when the need last went from met to unmet, or back.
	since time.Duration
	// lost is the sum of recent outages; see maxDowntime.
	lost time.Duration
	// flaps counts the lacks in a row that came before stableAt.
	flaps    int
	stableAt time.Duration
}

// debouncers are the two for one need: one applies while this host runs the process,
// and the other while it does not.
type debouncers struct{ running, standby debouncer }

// newDebouncers report the first observation without delay, so that a lack is known
// before any process is started.
func newDebouncers(now time.Duration, seen string) *debouncers {
	first := debouncer{lack: seen, seen: seen, fault: seen, seenAt: now, since: now}
	both := &debouncers{first, first}
	both.running.lossWait = minOutage + standbyLead
	both.standby.lossWait, both.standby.returnWait = minOutage, standbyLead
	return both
}

func (v *debouncer) see(now time.Duration, seen string) {
	switch elapsed := now - v.seenAt; {
	case (seen == "") != (v.seen == ""):
		v.since = now
	case seen == "":
		v.lost = max(v.lost-elapsed/decayRatio, 0)
	default:
		v.lost = min(v.lost+elapsed, maxDowntime)
	}
	if v.seen, v.seenAt = seen, now; seen == "" {
		v.met(now)
	} else {
		v.unmet(now)
	}
}

func (v *debouncer) unmet(now time.Duration) {
	switch v.fault = v.seen; {
	case v.lack != "":
		// While the link flaps, keep one reason, or each flap would cause a report and a log entry.
		if v.flaps >= maxFlaps && now-v.since < stableAfter {
			return
		}
	case now-v.since < v.lossWait && v.lost < maxDowntime:
		return
	case v.lost >= maxDowntime && now-v.since < v.lossWait:
		v.flaps = maxFlaps
	case v.since < v.stableAt:
		v.flaps++
	default:
		v.flaps = 0
	}
	v.lack = v.seen
}

func (v *debouncer) met(now time.Duration) {
	switch {
	case v.lack == "":
	case v.flaps >= maxFlaps && now-v.since < stableAfter+v.returnWait:
		v.lack = v.fault + " from time to time"
	case now-v.since < v.returnWait:
	default:
		v.lack, v.lost, v.stableAt = "", 0, v.since+stableAfter
	}
}

// pending reports whether something is seen that is about to count.
func (v *debouncer) pending() bool {
	if v.seen != "" {
		return v.lack == ""
	}
	return v.lack != "" && v.seenAt-v.since < v.returnWait
}
