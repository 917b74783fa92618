package decider

import "time"

// alarm is the earliest time for which some part of a Step was found to wait, or zero.
type alarm time.Duration

// passed reports whether a time has come, and if not, has the alarm ring by then.
func (a *alarm) passed(now, at time.Duration) bool {
	if at > now && (*a == 0 || at < time.Duration(*a)) {
		*a = alarm(at)
	}
	return at <= now
}
