package monitor

import (
	"coppice/aggregate"
	"coppice/recovery"
)

// starter lets a program run only once its record is durable and, if it needs a
// lease, once the guard has confirmed it and while the lease of its epoch is held.
//
// Its methods return false if they must be called again at the next Step.
type starter struct {
	membership *membership
	store      *store
	lease      *hostLease
	guard      *guardState
	departure  *departure
	lifecycle  *lifecycle
}

// fork is the first half of a start. A goal needs a lease if it names an epoch.
func (s *starter) fork(goal recovery.Goal) (settled bool) {
	switch {
	case s.departure.isLeaving():
		return true
	case goal.Epoch == 0:
	case !s.lease.isOpen(goal.Epoch):
		s.lifecycle.decline(goal, aggregate.Crashed, lostLease(s.membership.hostName()))
		return true
	case !s.lease.isHeld():
		s.lease.await(s.membership.timing())
		return false
	}
	s.lifecycle.fork(goal)
	return true
}

// exec is the second half. It gives the start up if what it waits for cannot come.
func (s *starter) exec(c *localCopy) (settled bool) {
	switch durable := s.store.isDurable(c.recorded); {
	case c.hasEnded():
	case !durable && s.store.writeError() != "":
		s.lifecycle.stopBlameless(c, "it was not started: "+s.store.writeError())
	case c.needsLease() && s.guard.whyUnprotected() != "":
		s.lifecycle.stopBlameless(c, "it was not started: "+s.guard.whyUnprotected())
	case !durable, c.needsLease() && (!s.guard.hasConfirmed(c.ID) || !s.lease.isHeld()):
		return false
	default:
		s.lifecycle.exec(c)
	}
	return true
}
