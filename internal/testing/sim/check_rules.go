package sim

import (
	"coppice/recovery"
)

// rulesChecker requires that the log uses newer rules only once every decider knows them.
type rulesChecker struct{ checker }

// checkEntry comes before an entry is applied, and reports whether that switches the new
// rules on. A decider of an earlier release would stop at one that has anything of them.
func (c *rulesChecker) checkEntry(entry recovery.Entry) (switches bool) {
	switch {
	case c.log.followsNewRules():
	case entry.Rules == 0 && len(entry.Conditions) > 0:
		c.fail("rules: an entry has conditions before the rules for them are switched on")
	case entry.Rules != 0:
		c.log.switchedAt = c.log.planner.State().Index + 1
		return true
	}
	return false
}

// checkReaders comes after an entry is applied.
func (c *rulesChecker) checkReaders() {
	for _, name := range c.log.planner.State().Members {
		if c.machines[name].rules < c.log.planner.Rules() {
			c.fail("rules: the log has rules that decider %s does not know", name)
		}
	}
}
