package decider

import (
	"cmp"
	"fmt"

	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// A decider of an earlier release stops at a log entry with a field that it does
// not know. So newer rules, and the fields that come with them, wait until every
// decider has said that it knows them.

func (d *Decider) ownRules() recovery.Rules { return cmp.Or(d.cfg.Rules, recovery.NewestRules()) }

// rulesOf goes by the last word of a decider's present run.
func (d *Decider) rulesOf(name apptree.HostName) recovery.Rules {
	if name == d.cfg.Self {
		return d.ownRules()
	}
	if view := d.heard[name]; view != nil {
		return max(view.Rules, recovery.FirstRules)
	}
	return recovery.FirstRules
}

// rulesToSwitchOn returns the newest that all deciders know, those that are
// about to join included, or zero if those are in force.
func (d *Decider) rulesToSwitchOn() recovery.Rules {
	known := d.ownRules()
	for _, name := range d.contacts {
		known = min(known, d.rulesOf(name))
	}
	if known <= d.planner.Rules() {
		return 0
	}
	return known
}

// whyOldRules names the deciders that keep this release's rules from being switched on.
func (d *Decider) whyOldRules() string {
	if d.log == nil || d.planner.Rules() >= d.ownRules() {
		return ""
	}
	var behind []string
	for _, name := range d.contacts {
		if d.rulesOf(name) < d.ownRules() {
			behind = append(behind, string(name))
		}
	}
	if len(behind) == 0 {
		return ""
	}
	return "the cluster plans as the earlier release did until every decider has been heard with the new one; upgrade or start " + joinSome(behind, ", ")
}

// checkMonitorsCanRead refuses a definition under which some monitor would take no more orders.
func (d *Decider) checkMonitorsCanRead(source string) error {
	var next *apptree.Definition
	for _, host := range d.hostNames {
		row := d.rows[host]
		if row == nil || row.Monitor.Rules >= d.ownRules() {
			continue
		}
		if next == nil {
			var err error
			if next, err = apptree.Parse("the new definition", []byte(source)); err != nil {
				return nil // the planner refuses it, and the receipt says why
			}
		}
		if next.Hosts[host] != nil && recovery.RulesFor(next) > max(row.Monitor.Rules, recovery.FirstRules) {
			return fmt.Errorf("the new definition uses a key that the %s does not know; upgrade all hosts first", wire.MonitorOn(host))
		}
	}
	return nil
}
