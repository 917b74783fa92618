package decider

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// failedChecks returns a crash for each process whose observers, combined, say
// that one of its checks fails.
func (d *Decider) failedChecks() (news []recovery.Observation) {
	d.checkAlarm = 0
	for _, name := range slices.Sorted(maps.Keys(d.accusedAt)) {
		goal, _ := d.planner.Goal(name)
		accused := false
		for i := 0; goal.Watch && i < len(d.Definition().Processes[name].Checks); i++ {
			state, accusers, reason := d.combineCheck(goal, i)
			accused = accused || len(accusers) > 0
			if state == aggregate.Crashed && d.answerable(goal, i) {
				news = append(news, recovery.Observation{
					Name: name, Host: goal.Host, Incarnation: goal.Incarnation, State: aggregate.Crashed, Witness: recovery.ItsObservers,
					Reason: fmt.Sprintf("%s (seen by %s)", reason, strings.Join(accusers, ", ")),
				})
				break
			}
		}
		if !accused {
			delete(d.accusedAt, name)
		}
	}
	return news
}

// observersOf returns who makes a check of a process on that host.
func observersOf(check apptree.Check, host apptree.HostName) []apptree.HostName {
	if len(check.Observers) == 0 {
		return []apptree.HostName{host}
	}
	return check.Observers
}

func (d *Decider) combineCheck(goal recovery.Goal, index int) (state aggregate.State, accusers []string, reason string) {
	check := d.Definition().Processes[goal.Name].Checks[index]
	observers := observersOf(check, goal.Host)
	views := make([]aggregate.State, len(observers))
	for i, observer := range observers {
		row := d.row(observer)
		if row == nil {
			continue
		}
		verdict := row.Verdicts[wire.CheckID{Name: goal.Name, Check: index}]
		if verdict.Incarnation != goal.Incarnation {
			continue
		}
		if verdict.State == aggregate.Crashed {
			accusers, reason = append(accusers, string(observer)), verdict.Reason
		}
		// A suspected monitor's row is unknown, or its last word would stand for ever.
		if d.combined[observer] == aggregate.Up && (observer == goal.Host || verdict.State == aggregate.Up || d.steady(observer, check)) {
			views[i] = verdict.State
		}
	}
	return check.Combine.Combine(views), accusers, reason
}

// answerable reports whether a failed check is the process's fault. Other hosts
// also see it fail when its host is cut off, and that must not cost a pinned
// process its pid. So the host has to be heard after the accusation.
func (d *Decider) answerable(goal recovery.Goal, index int) bool {
	check, since := d.Definition().Processes[goal.Name].Checks[index], d.accusedAt[goal.Name]
	if !slices.ContainsFunc(check.Observers, func(observer apptree.HostName) bool { return observer != goal.Host }) {
		return true
	}
	heard := d.heardAt[goal.Host] > since || d.checkAlarm.passed(d.now, since+d.Timing().Lease()+d.Timing().Beat())
	return heard && d.combined[goal.Host] == aggregate.Up && d.steady(goal.Host, check)
}

// steady reports whether a host has been in touch for long enough that a verdict
// left over from a network fault would have been withdrawn.
func (d *Decider) steady(host apptree.HostName, check apptree.Check) bool {
	return d.checkAlarm.passed(d.now, d.troubledAt[host]+check.Every+check.Timeout+d.Timing().Beat())
}
