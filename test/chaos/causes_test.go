package chaos

import (
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/daemon/revive"
	"coppice/internal/sys/statedir"
)

// This file says what each fault may cost. Whatever it leaves out must cost nothing.

const (
	// shortCut is a cut that the lease outlasts, though TCP waits as long again to resend.
	shortCut = lease / 5
	// shortSilence is too short to lose a lease, let alone the power.
	shortSilence = lease / 2
	// guardless is a little less than a host may lack a guard before it gives up its lease.
	guardless = 8 * time.Second
	// settling is the age below which a killed monitor is brought back with back-off.
	settling = revive.Steady + time.Second
)

// hitFault is a fault that found its target, as opposed to a host that was already off, say.
type hitFault struct {
	fault
	at time.Duration
	// young says that the host's monitor had run for less than settling.
	young bool
}

// stall is a time in which the whole machine stood still.
type stall struct{ from, until time.Duration }

type stalls []stall

func (all stalls) since(mark time.Duration) stalls {
	return slices.DeleteFunc(slices.Clone(all), func(s stall) bool { return s.until < mark })
}

func (all stalls) total() (sum time.Duration) {
	for _, s := range all {
		sum += s.until - s.from
	}
	return sum
}

// causes are the faults of one round, up to some moment.
type causes struct {
	hits   []hitFault
	stalls stalls
	healed time.Duration
}

func (c causes) has(match func(hitFault) bool) bool { return slices.ContainsFunc(c.hits, match) }

func (c causes) count(match func(hitFault) bool) (count int) {
	for _, b := range c.hits {
		if match(b) {
			count++
		}
	}
	return count
}

func (c causes) struck(host apptree.HostName, kinds ...kind) bool {
	return c.has(func(b hitFault) bool { return b.host == host && slices.Contains(kinds, b.kind) })
}

// sick reports whether the host may be unable to start a program or to dial.
func (c causes) sick(host apptree.HostName) bool {
	return c.struck(host, exhaustTasks, exhaustDescriptors, hangExec)
}

// silences reports whether no decider may hear the host's monitor, through a fault
// that is the host's own.
func (c causes) silences(host apptree.HostName) bool {
	return c.struck(host, powerOff, freezeHost, isolate) || c.has(func(b hitFault) bool {
		if b.host != host || !b.signals(statedir.Monitor) {
			return false
		}
		// A monitor that is killed is back at once, unless something else is wrong there.
		return b.kind == freezeDaemon || b.young || c.sick(host) ||
			c.has(func(other hitFault) bool { return other != b && other.host == host && other.disables() })
	})
}

// mayMiss reports whether the decider may fail to renew the host's lease.
func (c causes) mayMiss(host, decider apptree.HostName) bool {
	return c.struck(decider, powerOff, freezeHost, isolate) || c.mayBeFencedAlone(decider) || c.has(func(b hitFault) bool {
		if b.kind == cut || b.kind == cutOneWay {
			return b.host == host && b.other == decider || b.host == decider && b.other == host
		}
		return b.host == decider && b.signals(statedir.Decider)
	})
}

// mayBeFencedAlone reports whether the host's decider may go down with a fence
// that a fault of that host brought about.
func (c causes) mayBeFencedAlone(host apptree.HostName) bool {
	return slices.Contains(fenceable, host) && (c.silences(host) || c.cutsOf(host) > 1)
}

func (c causes) cutsOf(host apptree.HostName) int {
	return c.count(func(b hitFault) bool {
		return (b.kind == cut || b.kind == cutOneWay) && (b.host == host || b.other == host)
	})
}

// mayLackMajority reports whether the host may be out of touch with most deciders.
func (c causes) mayLackMajority(host apptree.HostName) bool {
	missing := 0
	for _, decider := range deciders {
		if c.mayMiss(host, decider) {
			missing++
		}
	}
	return missing > len(deciders)/2 || c.has(func(b hitFault) bool { return b.kind == loss || b.kind == cutAll && b.lasts > shortCut })
}

func (c causes) mayLoseLease(host apptree.HostName) bool {
	// A host gives up its lease if it cannot replace its guard, or cannot run the stop of a crashed resource.
	givesUp := c.sick(host) && c.has(func(b hitFault) bool {
		return b.host == host && (b.signals(statedir.Guard) && c.healed-b.at > guardless || b.kind == killProcess && slices.Contains(disks, b.process))
	})
	return givesUp || c.silences(host) || c.mayLackMajority(host) || len(c.stalls) > 0
}

// mayBeFenced reports whether the faults justify cutting the host's power. A lost lease
// is not enough: once the deciders or all links are back, the deciders hear the host
// again, and must let it stop its processes itself.
func (c causes) mayBeFenced(host apptree.HostName) bool {
	if c.struck(host, powerOff) || c.stalls.total() > lease {
		return true
	}
	if !c.has(func(b hitFault) bool { return c.healed-b.at > shortSilence }) {
		return false
	}
	// Such a host may stay unheard when the others are back in touch.
	impaired := c.cutsOf(host) > 0 || c.sick(host) || c.has(func(b hitFault) bool { return b.kind == loss })
	return c.silences(host) || impaired && c.mayLackMajority(host)
}

// mayCrash reports whether a copy of a process on that host may be lost.
func (c causes) mayCrash(process string, host apptree.HostName) bool {
	return c.struck(host, powerOff) ||
		c.has(func(b hitFault) bool { return b.kind == killProcess && b.process == process }) ||
		!slices.Contains(pinned, process) && c.mayLoseLease(host) ||
		// Its address may fail to start on the host to which it has just moved.
		process == "api" && c.count(func(b hitFault) bool { return b.kind == loseCarrier }) > 1
}

// mayMove reports whether a process may be taken away from the host, which is no crash.
func (c causes) mayMove(process string, host apptree.HostName) bool {
	return followers[process] != nil && c.struck(host, loseCarrier)
}
