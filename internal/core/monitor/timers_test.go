package monitor

import (
	"testing"
	"time"
)

func firedAt(timers *timers, now time.Duration) string {
	var fired []*localCopy
	timers.clock.now = now
	timers.fire(func(c *localCopy) {
		timers.cancel(c)
		fired = append(fired, c)
	})
	return namesOf(fired)
}

func TestMonitorsStallPostponesAllTimersButThoseOfStops(t *testing.T) {
	timers, stopping := newTimers(&clock{}), copyOf("web", 0)
	stopping.stage = terminating
	timers.set(copyOf("db", 0), 10)
	timers.set(stopping, 10)
	timers.postpone(5)
	want(t, "early", firedAt(timers, 9), "")
	want(t, "on time", firedAt(timers, 10), "web")
	due, _ := timers.deadline()
	want(t, "deadline", due, 15)
	want(t, "postponed", firedAt(timers, 15), "db")
}

func TestHinderedCopysTimerKeepsWhatIsLeft(t *testing.T) {
	timers, c := newTimers(&clock{}), copyOf("db", 0)
	c.unobserved = "no descriptors"
	timers.set(c, 10)
	want(t, "fired", firedAt(timers, 100), "")
	want(t, "left", timers.left(c), 10)
}

func TestExtensionNeitherShortensALimitNorMakesOne(t *testing.T) {
	timers, c := newTimers(&clock{}), copyOf("db", 0)
	timers.extend(c, 20)
	want(t, "without a limit", timers.left(c), 0)
	timers.set(c, 10)
	timers.extend(c, 5)
	want(t, "shorter", timers.left(c), 10)
	timers.extend(c, 20)
	want(t, "longer", timers.left(c), 20)
}
