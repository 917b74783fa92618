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

// watch is the probing of one incarnation, on this host or another.
type watch struct {
	id   job.ID
	spec *apptree.Process
	// misses counts, for each check, the failed probes in a row.
	misses []int
}

func (m *Monitor) reconcileWatch(name apptree.Name, goal recovery.Goal) {
	id, spec := job.ID{Name: name, Incarnation: goal.Incarnation}, m.def.Processes[name]
	m.believe(goal)
	old := m.watches[name]
	if old != nil && goal.Watch && old.id == id && old.spec == spec {
		return
	}
	if old != nil {
		m.act(job.Action{Verb: job.Unwatch, ID: old.id})
		delete(m.watches, name)
		for _, verdict := range m.row.VerdictsOn(name, len(old.misses)) {
			m.judge(wire.Verdict{Name: name, Check: verdict.Check})
		}
	}
	if !goal.Watch {
		return
	}
	var ours []int
	for i, check := range spec.Checks {
		if slices.Contains(check.Observers, m.cfg.Self) || len(check.Observers) == 0 && goal.Host == m.cfg.Self {
			ours = append(ours, i)
		}
	}
	if len(ours) > 0 {
		m.watches[name] = &watch{id: id, spec: spec, misses: make([]int, len(spec.Checks))}
		m.act(job.Action{Verb: job.Watch, ID: id, Spec: spec, HostAddress: m.addressOf(goal.Host), Checks: ours})
	}
}

// probed accuses a process only once the suspicion has lasted.
func (m *Monitor) probed(event job.Event) {
	w := m.watches[event.ID.Name]
	if w == nil || w.id != event.ID || event.Check >= len(w.misses) {
		return
	}
	verdict := wire.Verdict{Name: w.id.Name, Check: event.Check, Incarnation: w.id.Incarnation, State: aggregate.Up}
	if event.OK {
		w.misses[event.Check] = 0
		m.judge(verdict)
		return
	}
	if event.Unmade {
		m.unmade(verdict, event.Detail)
		return
	}
	w.misses[event.Check]++
	misses, allowed := w.misses[event.Check], w.spec.Checks[event.Check].Misses
	if misses <= allowed {
		m.note("check %d of %s missed (%d of %d, after %s): %s", event.Check+1, w.id, misses, allowed, event.Took, event.Detail)
	}
	if standing := m.standing(verdict); standing.State == aggregate.Unknown && standing.Reason != "" {
		m.judge(wire.Verdict{Name: verdict.Name, Check: verdict.Check}) // it can be made again
	}
	if misses == allowed {
		verdict.State = aggregate.Crashed
		verdict.Reason = fmt.Sprintf("its check failed %d times in a row: %s", misses, event.Detail)
		m.judge(verdict)
	}
}

// unmade shows why a probe could not be made. That neither accuses a process nor clears it.
func (m *Monitor) unmade(verdict wire.Verdict, why string) {
	standing := m.standing(verdict)
	if standing.State == aggregate.Crashed {
		return
	}
	if standing.Reason != why {
		m.warn("check %d of %s cannot be made, which is no miss: %s", verdict.Check+1, verdict.Name, why)
	}
	verdict.State, verdict.Reason = aggregate.Unknown, why
	m.judge(verdict)
}

// standing returns the verdict that another would replace.
func (m *Monitor) standing(next wire.Verdict) wire.Verdict {
	return m.row.Verdicts[wire.CheckID{Name: next.Name, Check: next.Check}]
}

func (m *Monitor) judge(verdict wire.Verdict) {
	id := wire.CheckID{Name: verdict.Name, Check: verdict.Check}
	if m.row.Verdicts[id] != verdict {
		m.row.Verdicts[id] = verdict
		m.changes.Verdict(id)
	}
}
