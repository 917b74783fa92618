package monitor

import (
	"fmt"
	"maps"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// takeGoals ignores goals that are older than those in hand. Changes since an
// earlier index include those since ours, so any decider's may follow any other's.
func (m *Monitor) takeGoals(goals wire.Goals) {
	foreign := m.saved.Cluster != "" && goals.Cluster != m.saved.Cluster
	if foreign || goals.Index < m.index || !goals.Whole && !m.told || !m.takeDefinition(goals) {
		return
	}
	m.index = goals.Index
	if goals.Whole {
		m.told = true
		for name := range m.goals {
			m.unsettled[name] = true
		}
		for name := range m.copies {
			m.unsettled[name] = true
		}
		clear(m.goals)
	}
	for _, goal := range goals.Goals {
		if m.def.Processes[goal.Name] != nil {
			m.goals[goal.Name], m.unsettled[goal.Name] = goal, true
		}
	}
	for _, name := range goals.Restarting {
		if c := m.copies[name]; c != nil {
			c.restarting = !m.leaving
		}
	}
	m.takeEpoch(goals.Epoch, goals.Revoked)
	m.takeDeparture(goals.Leaving, goals.Nacked)
	m.consider(goals.Proposal)
	if deciders := goals.Deciders; deciders != nil && (deciders.SeatedAt != m.saved.Deciders.SeatedAt || !maps.Equal(deciders.Endpoints, m.saved.Deciders.Endpoints)) {
		m.saved.Deciders = *deciders
		m.save()
		m.journal.Sync()
		m.redefined()
	}
}

// takeDefinition reports whether the monitor has the definition that the goals are under.
func (m *Monitor) takeDefinition(goals wire.Goals) bool {
	if known := m.saved.Cluster != "" && goals.DefinedAt == m.saved.DefinedAt; known || !goals.Whole {
		return known
	}
	def := m.cfg.File
	if goals.Source != "" {
		var err error
		if def, err = apptree.Parse("the definition in force", []byte(goals.Source)); err != nil {
			m.warn("the goals are not obeyed, since this version cannot read their definition; upgrade the monitor: %v", err)
			return false
		}
		m.warn("the definition file differs from the definition in force, which is the one that counts")
	}
	m.def = def
	m.redefined()
	m.saved.Cluster, m.saved.DefinedAt = goals.Cluster, goals.DefinedAt
	m.journal.Put(m.now, definitionKey, []byte(def.Source))
	m.save()
	for _, name := range slices.Sorted(maps.Keys(m.copies)) {
		m.amend(m.copies[name])
	}
	return true
}

// amend gives a running copy the settings that it can take without a restart.
func (m *Monitor) amend(c *instance) {
	if spec := m.def.Processes[c.ID.Name]; spec != nil && !c.Gone && !c.Disowned && c.Spec.RunsLike(spec) {
		m.act(job.Action{Verb: job.Amend, ID: c.ID, Spec: spec})
		if c.Spec = spec; c.Ready && c.Ending == aggregate.Unknown {
			m.expectSign(c)
		}
	}
}

func (m *Monitor) settle() {
	if len(m.unsettled) == 0 {
		return
	}
	names := slices.Sorted(maps.Keys(m.unsettled))
	m.unsettled = map[apptree.Name]bool{}
	for _, name := range names {
		if !m.reconcile(name) {
			m.unsettled[name] = true
		}
	}
}

// reconcile moves one process towards its goal, and reports whether nothing
// more is to be done until the goal or the process changes.
func (m *Monitor) reconcile(name apptree.Name) (settled bool) {
	goal, c := m.goals[name], m.copies[name]
	ours := goal.Host == m.cfg.Self
	current := c != nil && ours && !c.Disowned && c.ID.Incarnation == goal.Incarnation
	m.reconcileWatch(name, goal)
	if current && !c.Gone && goal.Reprieve > c.Reprieve {
		c.Reprieve = goal.Reprieve
		m.keep(c)
		m.protect(c)
	}
	switch {
	case c != nil && !c.Gone && (c.Disowned || m.told && (!current || !goal.Run)):
		m.stop(c, aggregate.Down, "it was stopped")
	case c != nil && !c.Gone:
		return c.step != held || m.release(c)
	case !m.told || current:
	case !ours:
		if c != nil {
			m.forget(name)
		}
	case !goal.Run:
		m.decline(goal, aggregate.Down, "it was stopped")
	case goal.Seen:
		m.decline(goal, aggregate.Crashed, "its monitor has lost its record of it")
	default:
		return m.start(goal)
	}
	return true
}

// decline reports an incarnation as gone without starting it. That needs no
// record: a later run gets no goal that is older than the log's word of that run.
func (m *Monitor) decline(goal recovery.Goal, ending aggregate.State, reason string) {
	c := &instance{record: record{
		ID: job.ID{Name: goal.Name, Incarnation: goal.Incarnation}, Ending: ending, Reason: reason, Blameless: true, Gone: true,
	}}
	m.copies[goal.Name] = c
	m.tell(c)
}

func (m *Monitor) start(goal recovery.Goal) (settled bool) {
	switch {
	case m.leaving:
		return true
	case goal.Epoch == 0:
	case m.lapsed >= goal.Epoch || goal.Epoch != m.epoch():
		m.decline(goal, aggregate.Crashed, fmt.Sprintf("host %s lost its lease", m.cfg.Self))
		return true
	case !m.leased():
		m.awaitLease()
		return false
	}
	c := &instance{record: record{
		ID: job.ID{Name: goal.Name, Incarnation: goal.Incarnation}, Epoch: goal.Epoch, Reprieve: goal.Reprieve, Spec: m.def.Processes[goal.Name],
	}}
	m.copies[goal.Name] = c
	if c.Epoch != 0 {
		m.movable[goal.Name] = c
	}
	m.act(job.Action{Verb: job.Prepare, ID: c.ID, Spec: c.Spec, HostAddress: m.addressOf(m.cfg.Self)})
	m.setTimer(c, m.spec(c).StartTimeout)
	return true
}

// release lets a prepared process exec once it is on record and, if it is
// movable, once the guard knows of it and the lease still holds.
func (m *Monitor) release(c *instance) (settled bool) {
	switch durable := m.journal.Durable(c.recorded); {
	case c.Ending != aggregate.Unknown:
		return true
	case !durable && m.journal.Err() != nil:
		c.Blameless = true
		m.stop(c, aggregate.Crashed, "it was not started: "+m.fault())
		return true
	case c.Epoch != 0 && m.whyUnprotected() != "":
		c.Blameless = true
		m.stop(c, aggregate.Crashed, "it was not started: "+m.whyUnprotected())
		return true
	case !durable, c.Epoch != 0 && (!c.protected || !m.leased()):
		return false
	}
	c.step = running
	m.act(job.Action{Verb: job.Release, ID: c.ID})
	return true
}

func (m *Monitor) addressOf(host apptree.HostName) string {
	if spec := m.def.Hosts[host]; spec != nil {
		return spec.Address
	}
	return ""
}

func (m *Monitor) act(action job.Action) { m.out.Actions = append(m.out.Actions, action) }
