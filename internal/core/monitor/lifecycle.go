package monitor

import (
	"cmp"
	"fmt"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/recovery"
)

// lifecycle takes each copy from its fork until it is gone. A copy's state only
// moves forward (starting, ready, ended, gone), its first ending is the one that
// counts, and the store, the report, the guard and its timer follow each step.
//
// This file has the steps that other parts ask for; happened.go has those that
// follow from the runner's news and from timers.
type lifecycle struct {
	membership *membership
	copies     *copyTable
	timers     *timers
	store      *store
	report     *report
	guard      *guardState
	fitness    *fitness
	unsettled  *unsettledSet
	out        *outbox
	// readyAtExec is Config.ReadyAtExec.
	readyAtExec func(*apptree.Process) bool
}

// lostRecord is the reason for the end of an incarnation that ran here and is not in the store.
const lostRecord = "its monitor has lost its record of it"

// spec returns the newest settings of a process: its timeouts can change while it runs.
func (l *lifecycle) spec(c *localCopy) *apptree.Process {
	if spec := l.membership.process(c.ID.Name); spec != nil && !c.Disowned {
		return spec
	}
	return c.Spec
}

func (l *lifecycle) ownAddress() string { return l.membership.addressOf(l.membership.hostName()) }

// adopt takes over the copy of an earlier run. With disown, it is only to be stopped.
func (l *lifecycle) adopt(r record, machineBoot string, disown bool) {
	c := &localCopy{record: r, adopted: true}
	l.copies.add(c)
	l.unsettled.add(c.ID.Name)
	if disown {
		c.Disowned = true
		l.store.putRecord(c.record)
	}
	if c.Gone {
		l.report.setProcess(c)
		return
	}
	if !c.hasEnded() && c.Handle.Main.Boot != machineBoot {
		c.Ending, c.Reason, c.Blameless = aggregate.Crashed, fmt.Sprintf("host %s restarted", l.membership.hostName()), true
	}
	c.Ready = c.Ready || l.readyAtExec(c.Spec)
	c.stage = running
	l.out.act(job.Action{Verb: job.Adopt, ID: c.ID, Spec: c.Spec, HostAddress: l.ownAddress(), Handle: c.Handle, WasReady: c.Ready})
	if !c.hasEnded() {
		l.restartTimer(c)
	}
	l.amend(c)
	l.report.setProcess(c)
}

// fork begins the incarnation that a goal names. It will wait before its exec.
func (l *lifecycle) fork(goal recovery.Goal) {
	c := &localCopy{record: record{ID: jobOf(goal), Epoch: goal.Epoch, Reprieve: goal.Reprieve, Spec: l.membership.process(goal.Name)}}
	l.copies.add(c)
	l.out.act(job.Action{Verb: job.Prepare, ID: c.ID, Spec: c.Spec, HostAddress: l.ownAddress()})
	l.timers.set(c, c.Spec.StartTimeout)
}

func (l *lifecycle) exec(c *localCopy) {
	c.stage = running
	l.out.act(job.Action{Verb: job.Release, ID: c.ID})
}

// decline reports an incarnation as gone without starting it. That needs no record:
// a later run gets only goals that are newer than the log's entry for that run, so
// it cannot be told to start what the log already has as gone.
func (l *lifecycle) decline(goal recovery.Goal, ending aggregate.State, reason string) {
	c := &localCopy{record: record{ID: jobOf(goal), Ending: ending, Reason: reason, Blameless: true, Gone: true}}
	l.copies.add(c)
	l.report.setProcess(c)
}

func (l *lifecycle) ready(c *localCopy) {
	c.Ready = true
	if !l.readyAtExec(c.Spec) {
		l.store.putRecord(c.record)
	}
	l.restartTimer(c)
	l.report.setProcess(c)
}

// restartTimer sets the time by which a running copy must be ready, or send a heartbeat.
// One that is quitting keeps the time that it has for that.
func (l *lifecycle) restartTimer(c *localCopy) {
	switch {
	case c.quitting:
	case c.Ready:
		l.timers.set(c, c.heartbeat())
	default:
		l.timers.set(c, l.spec(c).StartTimeout)
	}
}

// amendAll follows a change of the definition.
func (l *lifecycle) amendAll() {
	for _, c := range l.copies.all().sorted() {
		l.amend(c)
	}
}

// amend gives a running copy the settings that it can take without a restart.
func (l *lifecycle) amend(c *localCopy) {
	if spec := l.membership.process(c.ID.Name); spec != nil && !c.Gone && !c.Disowned && c.Spec.RunsLike(spec) {
		l.out.act(job.Action{Verb: job.Amend, ID: c.ID, Spec: spec})
		if c.Spec = spec; c.Ready && !c.hasEnded() {
			l.restartTimer(c)
		}
	}
}

// expectRestarts says whether successors are likely to follow the stops of these processes.
func (l *lifecycle) expectRestarts(names []apptree.Name, likely bool) {
	for _, name := range names {
		if c := l.copies.get(name); c != nil {
			c.restarting = likely
		}
	}
}

// extendReprieve never shortens one.
func (l *lifecycle) extendReprieve(c *localCopy, reprieve time.Duration) {
	if !c.Gone && reprieve > c.Reprieve {
		c.Reprieve = reprieve
		l.store.putRecord(c.record)
		l.guard.protect(c)
	}
}

// end reports that a copy has crashed or exited. What is left of it stays until
// its goal says stop, so that it stops in its turn.
func (l *lifecycle) end(c *localCopy, ending aggregate.State, reason string) {
	c.Ending, c.Reason, c.note = ending, reason, ""
	// An adopted copy may have got ready while no monitor was looking.
	c.unready = !c.Ready && !c.adopted && l.spec(c).StartRetries != nil
	l.timers.cancel(c)
	l.store.putRecord(c.record)
	l.report.setProcess(c)
}

// endBlameless reports a crash that is the host's fault, unless the copy has ended already.
func (l *lifecycle) endBlameless(c *localCopy, reason string) {
	if !c.hasEnded() {
		c.Blameless = true
		l.end(c, aggregate.Crashed, reason)
	}
}

// stop asks a copy to stop, and gives it its stop_timeout unless it has had that. The
// ending and the reason count only if it has none yet.
func (l *lifecycle) stop(c *localCopy, ending aggregate.State, reason string) {
	if c.isStopping() {
		return
	}
	if !c.hasEnded() {
		c.Ending, c.Reason, c.note = ending, reason, ""
		l.store.putRecord(c.record)
		// The deciders ordered a plain stop, so only its completion is news to them.
		if ending == aggregate.Crashed {
			l.report.setProcess(c)
		}
	}
	c.stage = terminating
	l.out.act(job.Action{Verb: job.Terminate, ID: c.ID, Restarting: c.restarting})
	if c.overdue {
		l.kill(c)
		return
	}
	l.timers.set(c, max(l.stopTimeout(c), 1))
}

func (l *lifecycle) stopTimeout(c *localCopy) time.Duration {
	spec := l.spec(c)
	return cmp.Or(c.Handle.SuggestedStop(spec), spec.StopTimeout)
}

// stopBlameless is a stop that no goal asks for. It counts as a crash, but not as
// the process's fault. A copy that had crashed before keeps its blame.
func (l *lifecycle) stopBlameless(c *localCopy, reason string) {
	c.Blameless = c.Blameless || !c.hasEnded()
	l.stop(c, aggregate.Crashed, reason)
}

func (l *lifecycle) kill(c *localCopy) {
	if c.stage != killing {
		c.stage = killing
		l.out.act(job.Action{Verb: job.Kill, ID: c.ID})
		l.timers.cancel(c)
	}
}

// forget drops all trace of a copy that is gone.
func (l *lifecycle) forget(name apptree.Name) {
	l.copies.remove(name)
	l.report.dropProcess(name)
	l.store.deleteRecord(name)
}

func jobOf(goal recovery.Goal) job.ID { return job.ID{Name: goal.Name, Incarnation: goal.Incarnation} }
