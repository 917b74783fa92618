package reports

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/hosts"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Checks combines the observers' verdicts. It blames a process for a failed check
// only when a fault of the network cannot explain the failure.
type Checks struct {
	clock    *steptime.Clock
	cluster  *agreed.Cluster
	rows     *Rows
	combined *hosts.Combined

	// failingSince holds the processes of which some observer says that a check fails.
	failingSince map[apptree.Name]time.Duration
	// heardAt is when each monitor was last heard here. unsteadyAt is when it last
	// came out of a silence, or the deciders' opinion of it changed.
	heardAt, unsteadyAt map[apptree.HostName]time.Duration
	alarm               steptime.Alarm
}

// NewChecks knows of no failure.
func NewChecks(clock *steptime.Clock, cluster *agreed.Cluster, rows *Rows, combined *hosts.Combined) *Checks {
	return &Checks{
		clock: clock, cluster: cluster, rows: rows, combined: combined, alarm: steptime.NewAlarm(clock),
		failingSince: map[apptree.Name]time.Duration{},
		heardAt:      map[apptree.HostName]time.Duration{}, unsteadyAt: map[apptree.HostName]time.Duration{},
	}
}

// Note takes verdicts that have gone into a row.
func (c *Checks) Note(verdicts []wire.Verdict) {
	for _, verdict := range verdicts {
		if _, already := c.failingSince[verdict.Name]; !already && verdict.State == aggregate.Crashed {
			c.failingSince[verdict.Name] = c.clock.Now()
		}
	}
}

// GoalChanged looks again at an observer's verdicts on a defined process. A decider
// that lagged may have dismissed them, not knowing that the process was up.
func (c *Checks) GoalChanged(observer apptree.HostName, goal recovery.Goal) {
	if row := c.rows.Last(observer); row != nil && goal.Watch {
		c.Note(row.VerdictsOn(goal.Name, len(c.cluster.Definition().Processes[goal.Name].Checks)))
	}
}

// Heard notes any message from a monitor.
func (c *Checks) Heard(host apptree.HostName) {
	now := c.clock.Now()
	if last, ok := c.heardAt[host]; ok && now-last > 2*c.cluster.Timing().Beat() {
		c.unsteadyAt[host] = now
	}
	c.heardAt[host] = now
}

// HostChanged notes that the deciders' opinion of a host has changed.
func (c *Checks) HostChanged(host apptree.HostName) { c.unsteadyAt[host] = c.clock.Now() }

// Forget drops a host that has left the cluster.
func (c *Checks) Forget(host apptree.HostName) {
	delete(c.heardAt, host)
	delete(c.unsteadyAt, host)
}

// AnyFailing reports whether some verdict may yet amount to a crash. A mere
// heartbeat can then settle it.
func (c *Checks) AnyFailing() bool { return len(c.failingSince) > 0 }

// Deadline returns when Crashes may have more, even if nothing is heard.
func (c *Checks) Deadline() (time.Duration, bool) { return c.alarm.Deadline() }

// Crashes returns a crash for each process whose observers, combined, say that
// one of its checks fails.
func (c *Checks) Crashes() (crashes []recovery.Observation) {
	c.alarm.Reset()
	for _, name := range slices.Sorted(maps.Keys(c.failingSince)) {
		goal, _ := c.cluster.Planner().Goal(name)
		failing := false
		for i := 0; goal.Watch && i < len(c.cluster.Definition().Processes[name].Checks); i++ {
			check := c.cluster.Definition().Processes[name].Checks[i]
			state, seenBy, reason := c.combine(goal, check, i)
			failing = failing || len(seenBy) > 0
			if state == aggregate.Crashed && c.isFaultOfProcess(goal, check) {
				crashes = append(crashes, recovery.Observation{
					Name: name, Host: goal.Host, Incarnation: goal.Incarnation, State: aggregate.Crashed, Witness: recovery.ItsObservers,
					Reason: fmt.Sprintf("%s (seen by %s)", reason, strings.Join(seenBy, ", ")),
				})
				break
			}
		}
		if !failing {
			delete(c.failingSince, name)
		}
	}
	return crashes
}

// Observers returns whose word counts in a check of a process on that host. Under
// ServiceRules a witness that has never had a monitor is left out, since it could never vote
// and so would stand in the way of a majority. With nobody left, the process's own host stands in.
func Observers(planner *recovery.Planner, check apptree.Check, host apptree.HostName) []apptree.HostName {
	observers := check.Observers
	if planner.Rules() >= recovery.ServiceRules {
		observers = slices.DeleteFunc(slices.Clone(observers), func(observer apptree.HostName) bool { return !planner.NeedsMonitor(observer) })
	}
	if len(observers) == 0 {
		return []apptree.HostName{host}
	}
	return observers
}

// combine also returns the observers that see the check fail, whether or not they count.
func (c *Checks) combine(goal recovery.Goal, check apptree.Check, index int) (state aggregate.State, seenBy []string, reason string) {
	observers := Observers(c.cluster.Planner(), check, goal.Host)
	views := make([]aggregate.State, len(observers))
	for i, observer := range observers {
		row := c.rows.Current(observer)
		if row == nil {
			continue
		}
		verdict := row.Verdicts[wire.CheckID{Name: goal.Name, Check: index}]
		if verdict.Incarnation != goal.Incarnation {
			continue
		}
		if verdict.State == aggregate.Crashed {
			seenBy, reason = append(seenBy, string(observer)), verdict.Reason
		}
		// A suspected monitor cannot withdraw its last verdict, so that does not count.
		if c.combined.State(observer) == aggregate.Up && (observer == goal.Host || verdict.State == aggregate.Up || c.steady(observer, check)) {
			views[i] = verdict.State
		}
	}
	return check.Combine.Combine(views), seenBy, reason
}

// isFaultOfProcess tells a failed process from a host that is cut off. Other hosts
// see the check fail in both cases, and the second must not restart a pinned
// process. So the process's host has to be heard after the failure began: here,
// or by the other deciders for so long that they would have suspected it.
func (c *Checks) isFaultOfProcess(goal recovery.Goal, check apptree.Check) bool {
	observers := Observers(c.cluster.Planner(), check, goal.Host)
	if !slices.ContainsFunc(observers, func(observer apptree.HostName) bool { return observer != goal.Host }) {
		return true
	}
	since, timing := c.failingSince[goal.Name], c.cluster.Timing()
	heard := c.heardAt[goal.Host] > since || c.alarm.Passed(since+timing.Lease()+timing.Beat())
	return heard && c.combined.State(goal.Host) == aggregate.Up && c.steady(goal.Host, check)
}

// steady reports whether a host has been in touch for so long that a verdict
// left over from a network fault would have been withdrawn.
func (c *Checks) steady(host apptree.HostName, check apptree.Check) bool {
	return c.alarm.Passed(c.unsteadyAt[host] + check.Every + check.Timeout + c.cluster.Timing().Beat())
}
