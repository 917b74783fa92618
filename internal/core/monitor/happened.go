package monitor

import (
	"cmp"
	"fmt"

	"coppice/aggregate"
	"coppice/internal/core/job"
	"coppice/recovery"
)

// happened takes the runner's news of a copy that is not gone. hasGoals says
// whether this run has had a whole set of goals.
func (l *lifecycle) happened(c *localCopy, event job.Event, hasGoals bool) {
	switch event.What {
	case job.Prepared:
		l.prepared(c, event.Handle)
	case job.Empty:
		l.gone(c)
	case job.Moved:
		l.moved(c, event.Handle)
	case job.Extended:
		l.timers.extend(c, event.Period)
	case job.StopFailed:
		l.stopFailed(c, event.Detail)
	default:
		if !c.hasEnded() {
			l.happenedBeforeEnd(c, event, hasGoals)
		} else if event.What == job.Exited && c.Ending == aggregate.Crashed && !c.Blameless && !c.adopted {
			c.Reason += "; it " + event.Detail
		}
	}
}

var reachOf = map[job.Fault]recovery.Reach{job.NotHere: recovery.OnThisHost, job.Nowhere: recovery.Everywhere}

func (l *lifecycle) happenedBeforeEnd(c *localCopy, event job.Event, hasGoals bool) {
	if (event.What == job.Started || event.What == job.Ready) && c.startLack == "" {
		l.fitness.setStartLack(c.ID.Name, "")
	}
	switch {
	case event.What == job.Started:
		l.report.setProcess(c)
	case event.What == job.Ready:
		l.ready(c)
	case event.What == job.StartBlocked:
		l.fitness.setStartLack(c.ID.Name, event.Detail)
		l.setHindrance(c, event.Detail, c.unobserved)
	case event.What == job.Unobserved:
		l.setHindrance(c, c.startLack, event.Detail)
	case event.What == job.Warned:
		c.warning = event.Detail
		l.out.warn("%s: %s", c.ID, c.warning)
		l.report.setProcess(c)
	case event.What == job.Said:
		c.note = event.Detail
		l.report.setProcess(c)
	case event.What == job.Quitting && !c.quitting:
		c.quitting = true
		l.timers.set(c, l.spec(c).StopTimeout)
	case event.What == job.Staying && c.quitting:
		c.quitting = false
		l.restartTimer(c)
	case event.What == job.Repaced && event.Period != c.heartbeat():
		c.Heartbeat = &event.Period
		l.store.putRecord(c.record)
		fallthrough
	case event.What == job.Heartbeat, event.What == job.Repaced:
		if c.Ready {
			l.restartTimer(c)
		}
	case event.What == job.Exited && event.OK:
		l.end(c, aggregate.Down, event.Detail)
	case event.What == job.Exited, event.What == job.Hung:
		// Without goals, this run cannot tell a crash from a stop that the last run began.
		c.Unsure = c.adopted && !hasGoals
		c.Hopeless, c.Blameless, c.unstarted = reachOf[event.Fault], event.Unmade, event.Unstarted
		if event.Unmade && !c.adopted {
			// A blameless crash uses up no restarts, so only the host's unfitness can
			// move the process away from a host where this keeps happening.
			l.fitness.setStartLack(c.ID.Name, event.Detail)
		}
		l.end(c, aggregate.Crashed, event.Detail)
	}
}

// prepared records a fork and tells the guard of it. The starter waits for both.
func (l *lifecycle) prepared(c *localCopy, handle job.Handle) {
	c.Handle = handle
	if c.isStopping() {
		return
	}
	c.stage = forked
	l.unsettled.add(c.ID.Name)
	l.store.putRecord(c.record)
	c.recorded = l.store.sync()
	l.guard.protectFork(c)
}

// moved follows a job whose main process, or whose timeout for its stop, is now another.
func (l *lifecycle) moved(c *localCopy, handle job.Handle) {
	before := l.stopTimeout(c)
	c.Handle = handle
	if now := l.stopTimeout(c); now > before && c.stage == terminating {
		l.timers.extend(c, now)
	}
	l.store.putRecord(c.record)
	l.store.sync()
	l.guard.protect(c)
	if !c.hasEnded() {
		l.report.setProcess(c)
	}
}

// setHindrance takes what the host lacks to start a copy and to look at it, and
// pauses or resumes its timer.
func (l *lifecycle) setHindrance(c *localCopy, startLack, unobserved string) {
	left := l.timers.left(c)
	if news := cmp.Or(startLack, unobserved); news != "" && news != cmp.Or(c.startLack, c.unobserved) {
		l.out.warn("%s: %s", c.ID, news)
	}
	if c.Ready {
		left = max(left, c.heartbeat()) // the heartbeats that it sent meanwhile may be lost
	} else if c.startLack != "" {
		left = l.spec(c).StartTimeout // its start begins only now
	}
	c.startLack, c.unobserved = startLack, unobserved
	l.timers.set(c, left)
	l.report.setProcess(c)
}

// stopFailed shows why a copy will not stop. Nothing starts in its place meanwhile.
func (l *lifecycle) stopFailed(c *localCopy, why string) {
	c.note = "its stop is not verified: " + why
	l.out.warn("%s: %s", c.ID, c.note)
	l.report.setProcess(c)
}

func (l *lifecycle) gone(c *localCopy) {
	if !c.hasEnded() {
		c.Ending, c.Reason = aggregate.Crashed, "it is gone"
	}
	c.Gone, c.Spec = true, nil
	l.unsettled.add(c.ID.Name)
	if l.copies.releaseLease(c.ID.Name) {
		l.guard.forget(c.ID)
	}
	l.timers.cancel(c)
	l.store.putRecord(c.record)
	l.report.setProcess(c)
}

func (l *lifecycle) timedOut(c *localCopy) {
	switch spec := l.spec(c); {
	case c.stage == terminating:
		l.out.warn("%s did not stop within %s, and is killed", c.ID, l.stopTimeout(c))
		l.kill(c)
	case c.stage < running:
		// None of its program has run, so it is the host that is slow, and counts as unfit.
		c.Blameless = true
		reason := fmt.Sprintf("its host did not get as far as running it within its start_timeout of %s; look for a hung disk", spec.StartTimeout)
		l.fitness.setStartLack(c.ID.Name, reason)
		l.end(c, aggregate.Crashed, reason)
	case c.quitting:
		c.overdue = true
		l.end(c, aggregate.Crashed, fmt.Sprintf("it sent STOPPING=1 and did not end within its stop_timeout of %s", spec.StopTimeout))
	case c.Ready:
		l.end(c, aggregate.Crashed, fmt.Sprintf("it sent no heartbeat for %s", c.heartbeat()))
	case c.Spec.Oneshot:
		l.end(c, aggregate.Crashed, fmt.Sprintf("it did not finish within its start_timeout of %s", spec.StartTimeout))
	default:
		l.end(c, aggregate.Crashed, fmt.Sprintf("it was not ready within its start_timeout of %s", spec.StartTimeout))
	}
}
