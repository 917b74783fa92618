package monitor

import (
	"coppice/aggregate"
	"coppice/apptree"
	"coppice/recovery"
)

// reconciler makes the host match its goals. A new incarnation starts only once
// the last copy is gone, and one that may have run before never starts again.
type reconciler struct {
	self      apptree.HostName
	goals     *goalSet
	unsettled *unsettledSet
	copies    *copyTable
	lifecycle *lifecycle
	starter   *starter
	checks    *checks
}

func (r *reconciler) settle() {
	for _, name := range r.unsettled.take() {
		if !r.reconcile(name) {
			r.unsettled.add(name)
		}
	}
}

// reconcile moves one process towards its goal, and reports whether nothing
// more is to be done until the goal or the copy changes.
func (r *reconciler) reconcile(name apptree.Name) (settled bool) {
	goal, c, hasGoals := r.goals.of(name), r.copies.get(name), r.goals.isComplete()
	here := goal.Host == r.self
	live := c != nil && !c.Gone
	// current says that the copy is the incarnation which the goal names.
	current := c != nil && here && !c.Disowned && c.ID.Incarnation == goal.Incarnation
	if current && isReadyByLog(c, goal) {
		r.lifecycle.ready(c)
	}
	r.checks.follow(name, goal)
	if current {
		r.lifecycle.extendReprieve(c, goal.Reprieve)
	}
	switch {
	case live && (c.Disowned || hasGoals && (!current || !goal.Run)):
		r.lifecycle.stop(c, aggregate.Down, "it was stopped")
	case live:
		return c.stage != forked || r.starter.exec(c)
	case !hasGoals || current:
	case !here:
		if c != nil {
			r.lifecycle.forget(name)
		}
	case !goal.Run:
		r.lifecycle.decline(goal, aggregate.Down, "it was stopped")
	case goal.Seen:
		r.lifecycle.decline(goal, aggregate.Crashed, lostRecord)
	default:
		return r.starter.fork(goal)
	}
	return true
}

// isReadyByLog reports whether the log knows an adopted copy as ready and the store
// does not. An earlier run may have reported that, and died before it was durable.
func isReadyByLog(c *localCopy, goal recovery.Goal) bool {
	return c.adopted && !c.Ready && !c.hasEnded() && (goal.Ready || goal.Watch)
}
