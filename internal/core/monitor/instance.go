package monitor

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

// instance is this host's copy of a process.
type instance struct {
	record
	step    step
	adopted bool
	// restarting says that a successor is likely to follow its stop.
	restarting bool
	// unstarted says that it failed before its program could run.
	unstarted bool
	// recorded must be durable, and a movable one protected, before its exec.
	recorded  writebatch.Mark
	protected bool
	// due is when it has taken too long to start, to beat, or to stop.
	due time.Duration
	// note is what it says of itself, or why it will not stop.
	note string
	// thwarted is what the host lacks for its start, and unobserved why the runner
	// cannot look at it. While either lasts its timer stands still, with left to go.
	thwarted, unobserved string
	left                 time.Duration
}

func (c *instance) isUnobserved() bool { return c.unobserved != "" }

// suspended reports whether its silence would be the host's fault.
func (c *instance) suspended() bool {
	return (c.thwarted != "" || c.isUnobserved()) && c.step < terminating
}

// remark is what status shows beside its state.
func (c *instance) remark() string {
	switch {
	case c.Ending != aggregate.Unknown:
		return c.note
	case c.thwarted != "":
		return "it cannot be started yet: " + c.thwarted
	}
	return cmp.Or(c.unobserved, c.note)
}

type step uint8

const (
	preparing step = iota
	// held: forked, and waiting before its exec.
	held
	running
	terminating
	killing
)

// excuse gives a process the time for which the monitor could not hear it.
func (c *instance) excuse(stall time.Duration) {
	if c.step < terminating {
		c.due += stall
	}
}

// spec returns the newest settings of a process: its timeouts can change while it runs.
func (m *Monitor) spec(c *instance) *apptree.Process {
	if spec := m.def.Processes[c.ID.Name]; spec != nil && !c.Disowned {
		return spec
	}
	return c.Spec
}

func (m *Monitor) adopt(c *instance) {
	name := c.ID.Name
	m.copies[name], m.unsettled[name] = c, true
	if m.cfg.Rejoin {
		c.Disowned = true
		m.keep(c)
	}
	if c.Gone {
		m.tell(c)
		return
	}
	if c.Ending == aggregate.Unknown && c.Handle.Main.Boot != m.cfg.MachineBoot {
		c.Ending, c.Reason, c.Blameless = aggregate.Crashed, fmt.Sprintf("host %s restarted", m.cfg.Self), true
	}
	c.Ready = c.Ready || m.cfg.ReadyAtExec(c.Spec)
	c.step = running
	if c.Epoch != 0 {
		m.movable[name] = c
	}
	m.act(job.Action{Verb: job.Adopt, ID: c.ID, Spec: c.Spec, HostAddress: m.addressOf(m.cfg.Self), Handle: c.Handle, WasReady: c.Ready})
	if c.Ending == aggregate.Unknown {
		m.expectSign(c)
	}
	m.amend(c)
	m.adopting[c.ID] = true
	m.tell(c)
}

// believe takes the log's word that a process is up. An earlier monitor may have
// reported that, and died before it was on record.
func (m *Monitor) believe(goal recovery.Goal) {
	c := m.copies[goal.Name]
	if c != nil && c.adopted && !c.Ready && !c.Disowned && c.Ending == aggregate.Unknown &&
		goal.Host == m.cfg.Self && goal.Incarnation == c.ID.Incarnation && (goal.Ready || goal.Watch) {
		m.ready(c)
	}
}

func (m *Monitor) ready(c *instance) {
	c.Ready = true
	if !m.cfg.ReadyAtExec(c.Spec) {
		m.keep(c)
	}
	m.expectSign(c)
	m.tell(c)
}

// hindered takes what the host lacks to start a process and to look at it.
func (m *Monitor) hindered(c *instance, thwarted, unobserved string) {
	left := m.timeLeft(c)
	if news := cmp.Or(thwarted, unobserved); news != "" && news != cmp.Or(c.thwarted, c.unobserved) {
		m.warn("%s: %s", c.ID, news)
	}
	// Its start begins only now, or the heartbeats that it has sent may be lost.
	if c.Ready {
		left = max(left, m.heartbeat(c))
	} else if c.thwarted != "" {
		left = m.spec(c).StartTimeout
	}
	c.thwarted, c.unobserved = thwarted, unobserved
	m.setTimer(c, left)
	m.tell(c)
}

// timeLeft is zero for a process without a timer.
func (m *Monitor) timeLeft(c *instance) time.Duration {
	switch {
	case c.suspended():
		return c.left
	case m.timed[c.ID.Name] == nil:
		return 0
	}
	return max(c.due-m.now, 1)
}

// expectSign sets the time by which a running process must be ready, or beat.
func (m *Monitor) expectSign(c *instance) {
	if c.Ready {
		m.setTimer(c, m.heartbeat(c))
	} else {
		m.setTimer(c, m.spec(c).StartTimeout)
	}
}

func (m *Monitor) heartbeat(c *instance) time.Duration {
	if c.Heartbeat != nil {
		return *c.Heartbeat
	}
	return c.Spec.Heartbeat
}

// Happened takes news from the runner.
func (m *Monitor) Happened(now time.Duration, event job.Event) {
	m.advance(now)
	if event.What == job.Probed {
		m.probed(event)
		return
	}
	c := m.copies[event.ID.Name]
	if c == nil || c.ID != event.ID || c.Gone {
		return
	}
	delete(m.adopting, c.ID)
	switch event.What {
	case job.Prepared:
		m.prepared(c, event.Handle)
	case job.Empty:
		m.gone(c)
	case job.Moved:
		m.moved(c, event.Handle)
	case job.Extended:
		if left := m.timeLeft(c); left > 0 && event.Period > left {
			m.setTimer(c, event.Period)
		}
	case job.StopFailed:
		m.stopFailed(c, event.Detail)
	default:
		if c.Ending == aggregate.Unknown {
			m.happenedInLife(c, event)
		} else if event.What == job.Exited && c.Ending == aggregate.Crashed && !c.Blameless && !c.adopted {
			c.Reason += "; it " + event.Detail
		}
	}
}

var reachOf = map[job.Fault]recovery.Reach{job.NotHere: recovery.OnThisHost, job.Nowhere: recovery.Everywhere}

func (m *Monitor) happenedInLife(c *instance, event job.Event) {
	if (event.What == job.Started || event.What == job.Ready) && c.thwarted == "" {
		m.thwart(c.ID.Name, "")
	}
	switch {
	case event.What == job.Started:
		m.tell(c)
	case event.What == job.Ready:
		m.ready(c)
	case event.What == job.Thwarted:
		m.thwart(c.ID.Name, event.Detail)
		m.hindered(c, event.Detail, c.unobserved)
	case event.What == job.Unobserved:
		m.hindered(c, c.thwarted, event.Detail)
	case event.What == job.Said:
		c.note = event.Detail
		m.tell(c)
	case event.What == job.Repaced && event.Period != m.heartbeat(c):
		c.Heartbeat = &event.Period
		m.keep(c)
		fallthrough
	case event.What == job.Heartbeat, event.What == job.Repaced:
		if c.Ready {
			m.expectSign(c)
		}
	case event.What == job.Exited && event.OK:
		m.end(c, aggregate.Down, event.Detail)
	case event.What == job.Exited, event.What == job.Hung:
		c.Unsure, c.Hopeless, c.Blameless = c.adopted && !m.told, reachOf[event.Fault], event.Unmade
		c.unstarted = event.Unstarted
		if event.Unmade && !c.adopted {
			// It costs no budget, so nothing else would take it away from a host where this recurs.
			m.thwart(c.ID.Name, event.Detail)
		}
		m.end(c, aggregate.Crashed, event.Detail)
	}
}

func (m *Monitor) moved(c *instance, handle job.Handle) {
	c.Handle = handle
	m.keep(c)
	m.journal.Sync()
	m.protect(c)
	if c.Ending == aggregate.Unknown {
		m.tell(c)
	}
}

// stopFailed hands a movable process that will not stop to the host's fence
// agent or watchdog, if it has one. Nothing starts in its place until then.
func (m *Monitor) stopFailed(c *instance, why string) {
	c.note = "its stop is not verified: " + why
	m.warn("%s: %s", c.ID, c.note)
	m.tell(c)
	if host := m.def.Hosts[m.cfg.Self]; c.Epoch != 0 && host != nil && (host.Fence != nil || host.Watchdog != "") {
		m.lapse(fmt.Sprintf("%s cannot be stopped", c.ID))
	}
}

func (m *Monitor) prepared(c *instance, handle job.Handle) {
	c.Handle = handle
	if c.step >= terminating {
		return
	}
	// After a start that was thwarted, this is another process than the guard knows of.
	c.step, c.protected, m.unsettled[c.ID.Name] = held, false, true
	m.keep(c)
	c.recorded = m.journal.Sync()
	m.protect(c)
}

// end reports that a process has crashed or ended. What is left of it stays
// until its goal says stop, so that it stops in its turn.
func (m *Monitor) end(c *instance, ending aggregate.State, reason string) {
	c.Ending, c.Reason, c.note = ending, reason, ""
	m.setTimer(c, 0)
	m.keep(c)
	m.tell(c)
}

func (m *Monitor) stop(c *instance, ending aggregate.State, reason string) {
	if c.step >= terminating {
		return
	}
	if c.Ending == aggregate.Unknown {
		c.Ending, c.Reason, c.note = ending, reason, ""
		m.keep(c)
		// The deciders ordered a plain stop, so only its completion is news to them.
		if ending == aggregate.Crashed {
			m.tell(c)
		}
	}
	c.step = terminating
	m.act(job.Action{Verb: job.Terminate, ID: c.ID, Restarting: c.restarting})
	m.setTimer(c, max(m.spec(c).StopTimeout, 1))
}

func (m *Monitor) kill(c *instance) {
	if c.step != killing {
		c.step = killing
		m.act(job.Action{Verb: job.Kill, ID: c.ID})
		m.setTimer(c, 0)
	}
}

func (m *Monitor) gone(c *instance) {
	name := c.ID.Name
	if c.Ending == aggregate.Unknown {
		c.Ending, c.Reason = aggregate.Crashed, "it is gone"
	}
	c.Gone, c.Spec, m.unsettled[name] = true, nil, true
	if m.movable[name] != nil {
		delete(m.movable, name)
		m.out.Guard = append(m.out.Guard, GuardOrder{Forget: &c.ID})
	}
	m.setTimer(c, 0)
	m.keep(c)
	m.tell(c)
}

// tell puts a process's state into the row.
func (m *Monitor) tell(c *instance) {
	if c.Disowned {
		return
	}
	o := recovery.Observation{
		Name: c.ID.Name, Host: m.cfg.Self, Incarnation: c.ID.Incarnation, PID: c.Handle.Main.PID,
		State: c.Ending, Gone: c.Gone, Reason: c.Reason, Blameless: c.Blameless, Unsure: c.Unsure, Hopeless: c.Hopeless, Note: c.remark(),
		Unstarted: c.unstarted, Unobserved: c.isUnobserved(),
	}
	switch {
	case c.Ending != aggregate.Unknown:
	case c.Ready:
		o.State = aggregate.Up
	default:
		o.State = aggregate.Starting
	}
	m.row.Processes[o.Name] = o
	m.changes.Process(o.Name)
}

// setTimer gives a process that long for its next step; zero for no limit.
func (m *Monitor) setTimer(c *instance, limit time.Duration) {
	if c.left = limit; limit == 0 || c.suspended() {
		delete(m.timed, c.ID.Name)
		return
	}
	c.due = m.now + limit
	if len(m.timed) == 0 || c.due < m.nextDue {
		m.nextDue = c.due
	}
	m.timed[c.ID.Name] = c
}

func (m *Monitor) fireTimers() {
	if len(m.timed) == 0 || m.now < m.nextDue {
		return
	}
	m.nextDue = m.now + time.Hour
	for _, name := range slices.Sorted(maps.Keys(m.timed)) {
		switch c := m.timed[name]; {
		case c.due > m.now:
			m.nextDue = min(m.nextDue, c.due)
		case c.step == terminating:
			m.warn("%s did not stop within %s, and is killed", c.ID, m.spec(c).StopTimeout)
			m.kill(c)
		case c.step < running:
			// Nothing of it has run, so it is the host that is slow, and is better left.
			c.Blameless = true
			reason := fmt.Sprintf("its host did not get as far as running it within its start_timeout of %s; look for a hung disk", m.spec(c).StartTimeout)
			m.thwart(name, reason)
			m.end(c, aggregate.Crashed, reason)
		case c.Ready:
			m.end(c, aggregate.Crashed, fmt.Sprintf("it sent no heartbeat for %s", m.heartbeat(c)))
		case c.Spec.Oneshot:
			m.end(c, aggregate.Crashed, fmt.Sprintf("it did not finish within its start_timeout of %s", m.spec(c).StartTimeout))
		default:
			m.end(c, aggregate.Crashed, fmt.Sprintf("it was not ready within its start_timeout of %s", m.spec(c).StartTimeout))
		}
	}
}
