package sim

import (
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/recovery"
)

// This file holds the log to the rules for sick hosts, whatever else is going on.

func (o *oracle) followsNewRules() bool { return o.planner.Rules() >= recovery.SickHostRules }

// checkRules comes before an entry is applied. A decider of an earlier release
// would stop at one that has anything of the new rules.
func (o *oracle) checkRules(entry recovery.Entry) {
	switch w := o.w; {
	case o.followsNewRules():
	case entry.Rules == 0 && len(entry.Conditions) > 0:
		w.fail("rules: an entry has conditions before the rules for them are switched on")
	case entry.Rules != 0:
		o.switchedAt = o.planner.State().Index + 1
		if w.stormy && len(o.started) > 0 {
			w.paths.count(RulesSwitched)
		}
	}
}

// checkReaders comes after an entry is applied.
func (o *oracle) checkReaders() {
	for _, name := range o.planner.State().Members {
		if o.w.byName[name].rules < o.planner.Rules() {
			o.w.fail("rules: the log has rules that decider %s does not know", name)
		}
	}
}

// sawEviction allows a process to be stopped, with its group, for a lack that its host has reported.
func (o *oracle) sawEviction(n *apptree.Node, event recovery.Event, before map[apptree.Name]recovery.Process) {
	group, lacks, lacking := n, o.planner.State().Conditions[event.Host].Lacks, false
	for app := n.Parent; app != nil; app = app.Parent {
		if app.App.Together {
			group = app
		}
	}
	for member := range group.Processes() {
		lacking = lacking || lacks[member.Name] != ""
	}
	if !lacking {
		o.w.fail("least harm: %s is taken away from %s, which lacks nothing for it", n.Name, event.Host)
	}
	o.w.paths.count(LeftUnfit)
	o.evicted[job.ID{Name: n.Name, Incarnation: event.Incarnation}] = true
	o.doom(group, before, false)
}

// checkAsWanted allows no green status over a process that cannot be relied on.
func (o *oracle) checkAsWanted(n *apptree.Node) {
	state := o.planner.State()
	for member := range n.Processes() {
		record := state.Processes[member.Name]
		switch condition := state.Conditions[record.Host]; {
		case !record.Live():
		case condition.Lacks[member.Name] != "":
			o.w.fail("sick host: %s is as wanted while %s lacks something for %s", n.Name, record.Host, member.Name)
		case condition.Unguarded != "" && record.Epoch != 0:
			o.w.fail("sick host: %s is as wanted while %s runs without a guard", n.Name, member.Name)
		case member.Name == subject && o.failing.isChronic() && record.Host == o.failing.host:
			o.w.fail("sick host: %s is as wanted after %d crashes in a row", n.Name, o.failing.crashes)
		}
	}
}
