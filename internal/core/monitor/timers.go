package monitor

import "time"

// timer limits how long a copy may take to start, to send a heartbeat, or to stop.
type timer struct {
	due time.Duration
	// left is what remains of the limit while the timer is paused.
	left time.Duration
}

// timers runs the copies' timers. Time counts against a copy only while the
// monitor could have heard from it.
type timers struct {
	clock   *clock
	ticking copiesByName
	// earliest is not after any timer in ticking.
	earliest time.Duration
}

func newTimers(clock *clock) *timers { return &timers{clock: clock, ticking: copiesByName{}} }

// set gives a copy that long from now; zero for no limit. The timer of a hindered
// copy is paused, and must be set again when the hindrance ends.
func (t *timers) set(c *localCopy, limit time.Duration) {
	if c.timer.left = limit; limit == 0 || c.isHindered() {
		delete(t.ticking, c.ID.Name)
		return
	}
	c.timer.due = t.clock.now + limit
	if len(t.ticking) == 0 || c.timer.due < t.earliest {
		t.earliest = c.timer.due
	}
	t.ticking[c.ID.Name] = c
}

func (t *timers) cancel(c *localCopy) { t.set(c, 0) }

// left is zero only for a copy without a limit.
func (t *timers) left(c *localCopy) time.Duration {
	switch {
	case c.isHindered():
		return c.timer.left
	case t.ticking[c.ID.Name] == nil:
		return 0
	}
	return max(c.timer.due-t.clock.now, 1)
}

// extend makes a limit last at least that long from now.
func (t *timers) extend(c *localCopy, atLeast time.Duration) {
	if left := t.left(c); left > 0 && atLeast > left {
		t.set(c, atLeast)
	}
}

// postpone adds the time for which the monitor itself did not run. A stop gets
// none, since the process needed no monitor to get on with it.
func (t *timers) postpone(stall time.Duration) {
	for _, c := range t.ticking {
		if !c.isStopping() {
			c.timer.due += stall
		}
	}
}

// fire calls timedOut, which must cancel the timer, for each copy whose time is up.
func (t *timers) fire(timedOut func(*localCopy)) {
	if len(t.ticking) == 0 || t.clock.now < t.earliest {
		return
	}
	t.earliest = t.clock.now + time.Hour
	for _, c := range t.ticking.sorted() {
		if c.timer.due > t.clock.now {
			t.earliest = min(t.earliest, c.timer.due)
		} else {
			timedOut(c)
		}
	}
}

func (t *timers) deadline() (time.Duration, bool) { return t.earliest, len(t.ticking) > 0 }
