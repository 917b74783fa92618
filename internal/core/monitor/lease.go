package monitor

import (
	"time"

	"coppice/apptree"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
)

// hostLease is the host's lease and its renewal. An epoch that has lapsed is never
// held, extended or asked for again. It knows nothing of processes; leaseEnforcer does.
type hostLease struct {
	clock  *clock
	holder lease.Holder
	// renewalDue is when to ask the deciders next.
	renewalDue time.Duration
	// lapsed is the newest epoch that was given up. Its copies are all asked to stop
	// by stopAllAt, and are killed at killAt.
	lapsed            uint64
	stopAllAt, killAt time.Duration
	// awaitedUntil is how long a start waits for the lease, or zero if none does.
	awaitedUntil time.Duration
}

func (l *hostLease) term() lease.Term { return l.holder.Term() }

func (l *hostLease) epoch() uint64 { return l.term().Epoch }

func (l *hostLease) lastLapsed() uint64 { return l.lapsed }

// isOpen reports whether an epoch is the present one, and has not lapsed.
func (l *hostLease) isOpen(epoch uint64) bool { return epoch == l.epoch() && l.lapsed < epoch }

// isHeld reports whether copies that need the lease may start and go on running.
func (l *hostLease) isHeld() bool { return l.isOpen(l.epoch()) && l.clock.now < l.term().Stop() }

// resume goes on with the term of an earlier run.
func (l *hostLease) resume(term lease.Term) { l.holder.Begin(term) }

// takeEpoch follows the epoch that the goals name. A new one is not held until it is granted.
func (l *hostLease) takeEpoch(epoch uint64) {
	if epoch != l.epoch() {
		l.holder.Begin(lease.Term{Epoch: epoch})
		l.lapsed = min(l.lapsed, epoch-1)
		l.renewNow()
	}
}

func (l *hostLease) granted(by apptree.HostName, deciders []apptree.HostName, grant wire.Grant) {
	if l.isOpen(l.epoch()) && grant.SentAt <= l.clock.now {
		l.holder.Granted(by, deciders, grant.Epoch, grant.SentAt, lease.Timing(grant.Duration))
	}
}

// await gives the lease half its length to come, for a start that needs it.
func (l *hostLease) await(timing lease.Timing) {
	if l.awaitedUntil == 0 {
		l.awaitedUntil = l.clock.now + timing.Lease()/2
	}
}

func (l *hostLease) stopAwaiting() { l.awaitedUntil = 0 }

func (l *hostLease) isAwaitedInVain() bool {
	return l.awaitedUntil != 0 && l.clock.now >= l.awaitedUntil
}

// lapse gives up the present epoch, and reports whether it was still open.
func (l *hostLease) lapse(timing lease.Timing) bool {
	l.stopAwaiting()
	if !l.isOpen(l.epoch()) {
		return false
	}
	l.lapsed = l.epoch()
	l.killAt = min(l.term().End, l.clock.now+timing.Grace())
	l.stopAllAt = l.clock.now + (l.killAt-l.clock.now)/2
	return true
}

// mustStopAll reports whether, with the lease not held, no time is left for stops one by one.
func (l *hostLease) mustStopAll() bool { return l.clock.now >= l.stopAllAt }

// mustKill reports whether the time for stops is over.
func (l *hostLease) mustKill() bool { return !l.isHeld() && l.clock.now >= l.killAt }

// deadlines may hold times that are past. inUse says whether any copy is under the lease.
func (l *hostLease) deadlines(inUse bool) []time.Duration {
	if !inUse {
		return []time.Duration{l.awaitedUntil}
	}
	return []time.Duration{l.awaitedUntil, l.term().Stop(), l.stopAllAt, l.killAt}
}

func (l *hostLease) nextRenewal() time.Duration { return l.renewalDue }

func (l *hostLease) renewAt(at time.Duration) { l.renewalDue = at }

func (l *hostLease) renewNow() { l.renewAt(l.clock.now) }

// renewal reports whether a renewal is due, and for which epoch. A renewal is the
// monitor's heartbeat too, so one with epoch zero is sent when no lease is wanted.
func (l *hostLease) renewal(timing lease.Timing, needed bool) (epoch uint64, due bool) {
	if l.clock.now < l.renewalDue {
		return 0, false
	}
	// While the definition's lease changes, the grants may still have the old length.
	if l.isHeld() {
		timing = min(timing, l.term().Length)
	}
	l.renewAt(l.clock.now + timing.Beat())
	if needed && l.isOpen(l.epoch()) {
		epoch = l.epoch()
	}
	return epoch, true
}
