// Package lease makes sure that a host which is cut off has stopped its movable
// processes before they start elsewhere. It has the two ends of a lease, the
// guard's rule, and every timeout that follows from the lease's length.
//
// A monitor's lease ends a duration after it sent a request that a majority of
// deciders granted. A decider calls the lease over only that duration, and a
// margin, after it received the last request that it granted. Any two
// majorities share a decider, so a majority's word proves that the lease ended.
//
// The monitor uses Holder, the decider Grantor, and the guard process Guard. All
// daemons take their timeouts from Timing.
package lease

import "time"

// DriftDivisor states the assumed bound on clock drift: two hosts' clocks differ
// in rate by at most one part in so many. That is five times what two clocks
// slewed by NTP in opposite directions can reach.
const DriftDivisor = 200

// Timing is the length of a lease, from which all timeouts between daemons derive.
type Timing time.Duration

// Lease returns the length itself.
func (t Timing) Lease() time.Duration { return time.Duration(t) }

// Beat is the time between renewals, and between deciders' heartbeats.
func (t Timing) Beat() time.Duration { return t.Lease() / 8 }

// Grace is how long before its lease ends a monitor begins to stop its movable processes.
func (t Timing) Grace() time.Duration { return t.Lease() / 4 }

// KillMargin is the time that monitor or guard have to kill after the lease has ended.
func (t Timing) KillMargin() time.Duration {
	return min(max(t.Lease()/10, 50*time.Millisecond), 200*time.Millisecond)
}

// Outlast is how long after a grant a decider waits before it calls the lease over.
func (t Timing) Outlast() time.Duration {
	span := t.Lease() + t.KillMargin()
	return span + span/DriftDivisor
}

// HostTimeouts are the first and the longest silence after which a monitor is
// suspected. The first lets it be away for half a lease; the longest does not
// delay a failover.
func (t Timing) HostTimeouts() (initial, limit time.Duration) { return t.Lease() * 3 / 4, t.Lease() }

// DeciderTimeouts are the same for a decider. The first lets the others replace
// a lost coordinator before its host's lease is over.
func (t Timing) DeciderTimeouts() (initial, limit time.Duration) { return t.Lease() / 2, t.Lease() }

// Silence is when a connection is given up and made anew.
func (t Timing) Silence() time.Duration { return max(t.Lease()/2, time.Second) }

// Resend is when a link repeats a message that was not acknowledged.
func (t Timing) Resend() time.Duration { return 4 * t.Beat() }

// RoundPace is the least time between failed rounds of FS-Cons. It makes the rounds
// that a decider tolerates last longer than a lease, so that a brief fault does not
// shut it down (mend 8).
func (t Timing) RoundPace(maxSuspicions int) time.Duration {
	if maxSuspicions < 1 {
		return t.Lease() / 4
	}
	return max(t.Lease()*5/4/time.Duration(maxSuspicions), t.Lease()/4)
}

// Probation is how long a decider that shut itself down hears a majority before it votes again.
func (t Timing) Probation() time.Duration { return t.Lease() / 2 }

// Stall returns for how much of a gap between two steps a daemon was not running.
// One that runs steps at least once a Beat.
func (t Timing) Stall(gap time.Duration) time.Duration {
	if gap <= 2*t.Beat() {
		return 0
	}
	return gap - t.Beat()
}
