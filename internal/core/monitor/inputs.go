package monitor

import (
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
)

// Connected says that a connection to that run of a decider has come up.
func (m *Monitor) Connected(now time.Duration, peer wire.Peer, boot link.Boot) {
	m.advance(now)
	m.links.connected(now, peer, boot)
	m.lease.renewAt(now)
}

// Disconnected says that the connection to a decider is gone.
func (m *Monitor) Disconnected(now time.Duration, peer wire.Peer) {
	m.advance(now)
	m.links.disconnected(peer)
}

// Receive takes a frame from a peer whose identity the shell has verified.
func (m *Monitor) Receive(now time.Duration, peer wire.Peer, frame wire.Frame) {
	m.advance(now)
	switch message, err := m.links.receive(now, peer, frame); {
	case err != nil:
		m.effects.Refused = map[wire.Peer]string{peer: err.Error()}
	case message.Goals != nil && m.leftovers.delaysGoals():
		if full := m.leftovers.delayGoals(*message.Goals); full {
			m.LeftoversOverdue(now)
		}
	case message.Grant != nil:
		m.lease.granted(peer.Host(), m.Deciders(), *message.Grant)
	case message.Goals != nil:
		m.takeGoals(*message.Goals)
	case message.Behind != nil && m.membership.isForeign(message.Behind.Cluster):
		m.outbox.warn("%s belongs to another cluster than this monitor, and is not obeyed; "+
			"if that cluster was founded anew, restart the monitor with --rejoin to stop its processes and join", peer)
	case message.Behind != nil && message.Behind.Boot >= m.membership.run():
		// The deciders know of a later run than the store does, and would ignore this one.
		m.beginRun(message.Behind.Boot + 1)
	case message.Query != nil:
		m.effects.Queries = append(m.effects.Queries, Query{peer, *message.Query})
	}
	m.leftovers.reportStopping()
}

// Reply answers one of the Queries of an earlier Step.
func (m *Monitor) Reply(now time.Duration, to wire.Peer, reply wire.Query) {
	m.advance(now)
	m.links.sendReply(to, reply)
}

// Happened takes news from the runner.
func (m *Monitor) Happened(now time.Duration, event job.Event) {
	if m.leftovers.delayEvent(event) {
		return
	}
	m.advance(now)
	if event.What == job.Probed {
		m.checks.probed(event)
	} else if c := m.copies.heardOf(event.ID); c != nil {
		m.lifecycle.happened(c, event, m.goals.isComplete())
		if event.What == job.StopFailed {
			m.enforcer.stopFailed(c)
		}
	}
}

// Stored answers the Write of an earlier Step.
func (m *Monitor) Stored(now time.Duration, err error) {
	m.advance(now)
	m.store.written(now, err)
}

// Flush has all changes written at once, and reports whether nothing more can be.
func (m *Monitor) Flush() bool { return m.store.flush() }

// Inspected answers an Inspection, with an empty refusal for yes.
func (m *Monitor) Inspected(now time.Duration, index uint64, refusal string, warnings ...string) {
	m.advance(now)
	m.voter.inspected(index, refusal, m.store.writeError(), warnings...)
}

// GuardConnected says that a guard listens, unless pid is zero, and that it protects these jobs.
func (m *Monitor) GuardConnected(now time.Duration, pid int, guarded []job.ID) {
	m.advance(now)
	m.guard.connected(pid, guarded)
}

// GuardLost says that no guard listens. The shell starts another.
func (m *Monitor) GuardLost(now time.Duration) {
	m.advance(now)
	m.guard.lost()
}

// Protected answers a Protect order.
func (m *Monitor) Protected(now time.Duration, id job.ID) {
	m.advance(now)
	m.guard.confirm(id)
}

// GuardFault says why the guard cannot protect anything, or with an empty
// reason that it can again.
func (m *Monitor) GuardFault(now time.Duration, reason string) {
	m.advance(now)
	m.guard.setFault(reason)
}

// NetworkLacks says, for each process that may run here and cannot work with
// the host's network as it is now, what is missing. It replaces the last such list.
func (m *Monitor) NetworkLacks(now time.Duration, lacks map[apptree.Name]string) {
	m.advance(now)
	m.fitness.setNetworkLacks(lacks)
}

// KeysExpire says when this monitor's certificate does, in Unix time.
func (m *Monitor) KeysExpire(now time.Duration, at int64) {
	m.advance(now)
	m.keysExpire = at
}

// Troubled says what is wrong with this daemon, for status to show; empty for nothing.
func (m *Monitor) Troubled(now time.Duration, trouble string) {
	m.advance(now)
	m.trouble = trouble
}

// StopAll stops every process, and starts nothing afterwards. It asks the
// deciders to order that, so that dependants on other hosts stop first. If they
// do not, or with alone, it goes by the reverse order on this host.
func (m *Monitor) StopAll(now time.Duration, alone bool) {
	m.advance(now)
	m.departure.begin(m.Timing().Lease(), alone)
}

// AwaitLeftovers says that the shell is searching for leftovers: processes that
// earlier runs have started and that the store does not list. Call it before any
// other input, and end the search with LeftoversFound.
func (m *Monitor) AwaitLeftovers() { m.leftovers.beginSearch() }

// NoLeftovers reports whether the search is over, and all that it found has ended.
func (m *Monitor) NoLeftovers() bool { return m.leftovers.none() }

// LeftoversFound ends the search. A leftover whose name is unknown has the zero
// ID. Each is followed by one LeftoverEnded.
func (m *Monitor) LeftoversFound(now time.Duration, ids []job.ID) {
	m.leftovers.found(ids)
	m.LeftoverEnded(now, unnamed)
}

// LeftoverEnded says that nothing remains of a leftover.
func (m *Monitor) LeftoverEnded(now time.Duration, id job.ID) {
	m.advance(now)
	m.leftovers.ended(id)
	m.replayDelayed()
}

// LeftoverSurvived says that a leftover has outlasted its stop, and why. It is
// then dealt with as any copy that will not stop.
func (m *Monitor) LeftoverSurvived(now time.Duration, id job.ID, why string) {
	m.advance(now)
	if c := m.leftovers.asCopy(id, m.lease.epoch()); c != nil {
		m.lifecycle.stopFailed(c, why)
		m.enforcer.stopFailed(c)
	}
}

// LeftoversOverdue says that the goals have waited long enough. A leftover that
// still has no name is from then on taken for a copy of each process that is not
// seen to run here.
func (m *Monitor) LeftoversOverdue(now time.Duration) {
	m.advance(now)
	if m.leftovers.delaysGoals() {
		m.leftovers.guessNames()
		m.replayDelayed()
	}
}

// replayDelayed takes the inputs that have waited for leftovers, and need wait no longer.
func (m *Monitor) replayDelayed() {
	events, messages := m.leftovers.takeDelayed()
	for _, event := range events {
		m.Happened(m.clock.now, event)
	}
	for _, goals := range messages {
		m.takeGoals(goals)
	}
	m.leftovers.reportStopping()
}
