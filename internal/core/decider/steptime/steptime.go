// Package steptime holds the time that the shell last gave a decider, so that
// the decider's parts need not pass it along, and none reads a real clock.
//
// That time never goes back.
//
// Only the Decider advances it. Its parts read it, and use an Alarm to ask for a Step.
package steptime

import "time"

// Clock is the time of the input or Step under way.
type Clock struct{ now, started time.Duration }

// NewClock returns the clock of a decider that starts now.
func NewClock(now time.Duration) *Clock { return &Clock{now: now, started: now} }

// Now returns the latest time that the clock was given.
func (c *Clock) Now() time.Duration { return c.now }

// Started returns when this run of the decider began.
func (c *Clock) Started() time.Duration { return c.started }

// Advance moves the clock on. An earlier time changes nothing.
func (c *Clock) Advance(now time.Duration) { c.now = max(c.now, now) }

// Alarm remembers the earliest time that its owner was found to wait for.
type Alarm struct {
	clock *Clock
	// at is zero while nothing waits.
	at time.Duration
}

// NewAlarm returns an alarm that is not set.
func NewAlarm(clock *Clock) Alarm { return Alarm{clock: clock} }

// Passed reports whether a time has come. If not, the alarm is due by then.
func (a *Alarm) Passed(at time.Duration) bool {
	if at > a.clock.now && (a.at == 0 || at < a.at) {
		a.at = at
	}
	return at <= a.clock.now
}

// Reset clears the alarm. Its owner calls it before it tests all its times again.
func (a *Alarm) Reset() { a.at = 0 }

// Deadline returns when the alarm is due, unless that has come. What is still
// undone then waits for other daemons, and another Step would only spin.
func (a *Alarm) Deadline() (time.Duration, bool) { return a.at, a.at > a.clock.now }
