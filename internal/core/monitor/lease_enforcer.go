package monitor

import (
	"fmt"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/lease"
	"coppice/recovery"
)

// leaseEnforcer sees to it that no copy outlives the lease that it needs, and that
// the deciders hear of an epoch as cleared only once nothing of it is left.
type leaseEnforcer struct {
	membership *membership
	lease      *hostLease
	guard      *guardState
	copies     *copyTable
	lifecycle  *lifecycle
	stopper    *reverseStopper
	log        *outbox

	// mayBeNeeded says that the definition lets a process that needs a lease run here.
	mayBeNeeded bool
	// evictedFor is an epoch for which all copies of other epochs have been killed.
	evictedFor uint64
	// cleared is the last lapsed epoch if no copy of it is left, and otherwise zero.
	cleared uint64
}

// specNeedsLease reports whether a process may run only under its host's lease.
// It is for where no goal or record tells; those that need one name an epoch.
func specNeedsLease(spec *apptree.Process) bool { return spec.Movable() }

func lostLease(host apptree.HostName) string { return fmt.Sprintf("host %s lost its lease", host) }

// redefined follows a change of the definition or of the deciders.
func (e *leaseEnforcer) redefined() {
	e.mayBeNeeded = false
	for _, spec := range e.membership.definition().Processes {
		if specNeedsLease(spec) && slices.Contains(spec.Hosts, e.membership.hostName()) {
			e.mayBeNeeded = true
		}
	}
	e.lease.renewNow()
}

// leaseNeeded reports whether a process that needs a lease runs here, or may come to.
func (e *leaseEnforcer) leaseNeeded() bool { return e.mayBeNeeded || e.copies.anyLeased() }

// watchdog returns the device that the guard is to feed. A host that needs no lease
// has none, since resetting it would protect nothing.
func (e *leaseEnforcer) watchdog() Watchdog {
	if host := e.membership.host(); host != nil && host.Watchdog != "" && e.leaseNeeded() {
		return Watchdog{host.Watchdog, host.WatchdogTimeout}
	}
	return Watchdog{}
}

// resume goes on with the lease of the adopted copies, if the guard remembers its
// end. If not, nobody knows how long it has left, so it counts as ended.
func (e *leaseEnforcer) resume(remembered lease.Term) {
	term := remembered
	for _, c := range e.copies.leased() {
		if c.Epoch > term.Epoch {
			term = lease.Term{Epoch: c.Epoch}
		}
	}
	if e.membership.hasJoined() {
		e.lease.resume(term)
	}
	e.check()
}

func (e *leaseEnforcer) takeEpoch(epoch uint64, revoked bool) {
	e.lease.takeEpoch(epoch)
	if revoked {
		e.lapse("the deciders revoked it")
	}
}

// check gives up an epoch that is about to end while something needs it. One that
// nothing needs may end and be renewed later.
func (e *leaseEnforcer) check() {
	switch {
	case e.copies.anyLeased() && e.guard.isAbsentFor(guardlessLimit):
		e.lapse(fmt.Sprintf("the host has had no guard for %s", guardlessLimit))
	case e.lease.isHeld():
		e.lease.stopAwaiting()
	case e.copies.anyLeased(), e.lease.isAwaitedInVain():
		e.lapse("no majority of deciders renewed it")
	}
}

// stopFailed gives up the lease for a copy that will not stop, if the host has a
// fence agent or a watchdog. That then ends the copy, and the host with it.
func (e *leaseEnforcer) stopFailed(c *localCopy) {
	if host := e.membership.host(); c.needsLease() && host != nil && (host.Fence != nil || host.Watchdog != "") {
		e.lapse(fmt.Sprintf("%s cannot be stopped", c.ID))
	}
}

// lapse reports all copies under the lease as crashed at once, so that what depends
// on them elsewhere can stop while evict takes them in turn.
func (e *leaseEnforcer) lapse(why string) {
	if !e.lease.lapse(e.membership.timing()) {
		return
	}
	leased := e.copies.leased()
	e.log.warn("the lease of epoch %d has lapsed, because %s; stopping %d movable processes", e.lease.epoch(), why, len(leased))
	for _, c := range leased.sorted() {
		e.lifecycle.endBlameless(c, lostLease(e.membership.hostName()))
	}
}

// evict stops the copies that have no lease: one by one, then all together, then
// by force. Those of another epoch or cluster get no time at all.
func (e *leaseEnforcer) evict() {
	held, epoch, leased := e.lease.isHeld(), e.lease.epoch(), e.copies.leased()
	if held && e.evictedFor == epoch {
		return
	}
	e.evictedFor = epoch
	switch {
	case held:
	case e.lease.mustStopAll():
		e.stopper.stopAll(leased, "")
	default:
		e.stopper.stopNext(leased, "")
	}
	for _, c := range leased.sorted() {
		if c.Epoch != epoch || c.Disowned || e.lease.mustKill() {
			e.lifecycle.stopBlameless(c, lostLease(e.membership.hostName()))
			e.lifecycle.kill(c)
		}
	}
}

func (e *leaseEnforcer) deadlines() []time.Duration { return e.lease.deadlines(e.copies.anyLeased()) }

// view is what the deciders are told of the lease. Holds invites them to place processes here.
func (e *leaseEnforcer) view(leaving bool) recovery.LeaseView {
	lapsed := e.lease.lastLapsed()
	if e.cleared != lapsed {
		e.cleared = lapsed
		for _, c := range e.copies.leased() {
			if c.Epoch <= lapsed {
				e.cleared = 0
			}
		}
	}
	view := recovery.LeaseView{Lapsed: lapsed, Cleared: e.cleared, Leaving: leaving}
	if e.mayBeNeeded && e.lease.isHeld() && e.guard.whyUnprotected() == "" && !leaving {
		view.Holds = e.lease.epoch()
	}
	return view
}
