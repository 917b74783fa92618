package monitor

import (
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// checks has the runner make this host's share of the checks, and turns the
// results into verdicts. A process is called crashed only after its allowed
// misses in a row, and only the incarnation that its goal names is judged.
type checks struct {
	membership *membership
	report     *report
	out        *outbox
	watches    map[apptree.Name]*watch
	witnesses  witnesses
}

// watch is the probing of one incarnation, on this host or another.
type watch struct {
	id   job.ID
	spec *apptree.Process
	// misses counts, for each check, the failed probes in a row.
	misses []int
}

func newChecks(membership *membership, report *report, out *outbox) *checks {
	return &checks{membership: membership, report: report, out: out, watches: map[apptree.Name]*watch{}}
}

// follow begins, replaces or ends the watch of a process, as its goal says.
func (c *checks) follow(name apptree.Name, goal recovery.Goal) {
	id, spec, self := jobOf(goal), c.membership.process(name), c.membership.hostName()
	old := c.watches[name]
	if old != nil && goal.Watch && old.id == id && old.spec == spec {
		return
	}
	if old != nil {
		c.out.act(job.Action{Verb: job.Unwatch, ID: old.id})
		delete(c.watches, name)
		c.report.withdrawVerdicts(name, len(old.misses))
	}
	if !goal.Watch {
		return
	}
	var ours []int
	for i, check := range spec.Checks {
		if slices.Contains(check.Observers, self) || goal.Host == self && (len(check.Observers) == 0 || c.mayHaveToStandIn(check)) {
			ours = append(ours, i)
		}
	}
	if len(ours) > 0 {
		c.watches[name] = &watch{id: id, spec: spec, misses: make([]int, len(spec.Checks))}
		c.out.act(job.Action{Verb: job.Watch, ID: id, Spec: spec, HostAddress: c.membership.addressOf(goal.Host), Checks: ours})
	}
}

// mayHaveToStandIn reports whether all observers are witnesses, which may run no monitor.
// The deciders then take the word of the process's own host. A command is never run on a
// host that the definition does not name for it.
func (c *checks) mayHaveToStandIn(check apptree.Check) bool {
	return len(check.Probe.Command) == 0 && c.witnesses.include(c.membership.definition(), check.Observers)
}

// witnesses remembers the deciders of a definition on which no process may run.
type witnesses struct {
	of    *apptree.Definition
	names []apptree.HostName
}

func (w *witnesses) include(def *apptree.Definition, hosts []apptree.HostName) bool {
	if w.of != def {
		w.of, w.names = def, slices.Clone(def.Cluster.Deciders)
		for _, node := range def.Nodes {
			if p := node.Process; p != nil {
				w.names = slices.DeleteFunc(w.names, func(name apptree.HostName) bool { return slices.Contains(p.Hosts, name) })
			}
		}
	}
	return !slices.ContainsFunc(hosts, func(host apptree.HostName) bool { return !slices.Contains(w.names, host) })
}

// probed takes the result of one probe.
func (c *checks) probed(event job.Event) {
	w := c.watches[event.ID.Name]
	if w == nil || w.id != event.ID || event.Check >= len(w.misses) {
		return
	}
	verdict := wire.Verdict{Name: w.id.Name, Check: event.Check, Incarnation: w.id.Incarnation, State: aggregate.Up}
	if event.OK {
		w.misses[event.Check] = 0
		c.report.setVerdict(verdict)
		return
	}
	if event.Unmade {
		c.couldNotProbe(verdict, event.Detail)
		return
	}
	w.misses[event.Check]++
	misses, allowed := w.misses[event.Check], w.spec.Checks[event.Check].Misses
	if misses <= allowed {
		c.out.note("check %d of %s missed (%d of %d, after %s): %s", event.Check+1, w.id, misses, allowed, event.Took, event.Detail)
	}
	if last := c.report.verdict(verdict.Name, verdict.Check); last.State == aggregate.Unknown && last.Reason != "" {
		// Probes can be made again, so withdraw the reason why they could not.
		c.report.setVerdict(wire.Verdict{Name: verdict.Name, Check: verdict.Check})
	}
	if misses == allowed {
		verdict.State = aggregate.Crashed
		verdict.Reason = fmt.Sprintf("its check failed %d times in a row: %s", misses, event.Detail)
		c.report.setVerdict(verdict)
	}
}

// couldNotProbe shows why a probe could not be made. That is no miss, and no pass either.
func (c *checks) couldNotProbe(verdict wire.Verdict, why string) {
	last := c.report.verdict(verdict.Name, verdict.Check)
	if last.State == aggregate.Crashed {
		return
	}
	if last.Reason != why {
		c.out.warn("check %d of %s cannot be made, which is no miss: %s", verdict.Check+1, verdict.Name, why)
	}
	verdict.State, verdict.Reason = aggregate.Unknown, why
	c.report.setVerdict(verdict)
}
