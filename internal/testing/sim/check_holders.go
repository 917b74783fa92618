package sim

import (
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/monitor"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// This file requires monitors and guards to follow the lease protocol. Each of the
// two must end the movable processes in time, so that neither hides the other's fault.
// What is known of one run of a daemon is kept in that daemon's node, and dies with it.

// holderView is what one run of a monitor was granted, and has reported. Times are by its host's clock.
type holderView struct {
	// promised holds the end of each decider's furthest grant, by epoch.
	promised map[hostEpoch]time.Duration
	// lapsed is the epoch that it has last reported as given up.
	lapsed uint64
	// reported is the number of its newest report. Links repeat older ones.
	reported uint64
}

// sawGrant works out how far a majority of the monitor's deciders has granted the lease.
func (n *monitorNode) sawGrant(by apptree.HostName, given wire.Grant) {
	m, from, end := n.m, hostEpoch{by, given.Epoch}, given.SentAt+given.Duration
	if given.Duration == 0 {
		return
	}
	n.promised[from] = max(n.promised[from], end)
	deciders := n.core.Deciders()
	ends := make([]time.Duration, len(deciders))
	for i, name := range deciders {
		ends[i] = n.promised[hostEpoch{name, given.Epoch}]
	}
	slices.Sort(ends)
	m.leaseEnds[given.Epoch] = max(m.leaseEnds[given.Epoch], ends[(len(ends)-1)/2])
	if m.clock() < m.leaseEnds[given.Epoch] && m.w.oracle.log.leases.expired[hostEpoch{m.name, given.Epoch}] {
		m.w.fail("lease: a majority grants epoch %d of %s after the log has called it over", given.Epoch, m.name)
	}
}

// checkHolder looks at one step of a monitor, once its actions are carried out.
func (n *monitorNode) checkHolder(out monitor.Effects, deadline time.Duration) {
	m, w := n.m, n.m.w
	for _, order := range out.Guard {
		if term := order.Term; term != nil && term.End > m.leaseEnds[term.Epoch] {
			w.fail("lease: %s counts on epoch %d for %s longer than a majority has granted", n.peer, term.Epoch, term.End-m.leaseEnds[term.Epoch])
		}
	}
	// A link that comes up also sends the reports that waited for it, which were true in their time.
	var newest *wire.Report
	for _, packet := range out.Packets {
		switch message := packet.Frame.Message; {
		case message == nil:
		case message.Renew != nil && message.Renew.Epoch != 0:
			m.lastAsked = message.Renew.Epoch
			n.checkRenew(*message.Renew)
		case message.Report != nil && message.Report.Monitor != nil && message.Report.Seq > n.reported:
			n.reported, newest = message.Report.Seq, message.Report
		}
	}
	if newest != nil {
		n.checkLeaseView(newest.Monitor.Lease)
	}
	for _, p := range m.movable {
		if p.owner != n || p.killedBy == n {
			continue
		}
		if end := m.leaseEnds[p.epoch]; m.clock() >= end || deadline > end {
			w.fail("lease: %s lets %s run past the end of epoch %d", n.peer, p.id, p.epoch)
		}
		if g := n.guard; p.released && g != nil && !g.dead && g.unread == 0 && g.jobs[p.id] == nil {
			w.fail("lease: %s has not put %s in its guard's care", n.peer, p.id)
		}
	}
}

func (n *monitorNode) checkRenew(renew wire.Renew) {
	w := n.m.w
	claimed, counted := w.oracle.log.leases.deciderSets[renew.SeatedAt], n.core.Deciders()
	switch {
	case renew.SentAt > n.m.clock():
		w.fail("lease: %s dates a request ahead", n.peer)
	case renew.Epoch == n.lapsed:
		w.fail("lease: %s asks for epoch %d, which it has given up", n.peer, renew.Epoch)
	// Without its first goals, a monitor has only its file's deciders and no SeatedAt.
	case renew.SeatedAt != 0 && !slices.Equal(claimed, counted):
		w.fail("lease: %s says that it counts the deciders %v, and counts %v", n.peer, claimed, counted)
	}
}

func (n *monitorNode) checkLeaseView(view recovery.LeaseView) {
	m, w := n.m, n.m.w
	if view.Holds != 0 && (view.Holds == n.lapsed || m.clock() >= m.leaseEnds[view.Holds]) {
		w.fail("lease: %s says that it holds epoch %d, which has ended", n.peer, view.Holds)
	}
	n.lapsed = view.Lapsed
	for _, p := range m.movable {
		if p.released && p.epoch <= view.Cleared {
			w.fail("lease: %s says that nothing of epoch %d is left, while %s runs", n.peer, view.Cleared, p.id)
		}
	}
}

// storedProcess is the part of a monitor's record that says what it is about.
type storedProcess struct {
	ID job.ID `cbor:"1,keyasint"`
}

// checkRelease requires all that will find and end a process to be in place before it runs.
func (n *monitorNode) checkRelease(p *process) {
	m, w := n.m, n.m.w
	switch stored, _ := wire.Decode[storedProcess](m.monitorDisk.data["process/"+string(p.id.Name)]); {
	case stored.ID != p.id:
		w.fail("%s starts %s before its record is durable", n.peer, p.id)
	case p.epoch == 0:
	case p.epoch == n.lapsed || m.clock() >= m.leaseEnds[p.epoch]:
		w.fail("lease: %s starts %s without a lease", n.peer, p.id)
	case !p.guarded:
		w.fail("lease: %s starts %s before a guard knows of it", n.peer, p.id)
	}
}

// guardView is what a guard has been told.
type guardView struct {
	term lease.Term
	jobs map[job.ID]*guardedJob
}

type guardedJob struct {
	lease.GuardedJob
	// killBegun says that the guard has begun to kill it.
	toKill, killBegun bool
	// Once it is to be killed, its lease has ended at leaseEnd by the host's clock, and at
	// endedAt in truth. Both are zero if the guard cannot know.
	leaseEnd, endedAt time.Duration
}

func (c *guardView) hasEnded(w *guardedJob, now time.Duration) bool {
	return w.Epoch != c.term.Epoch || now >= c.term.End
}

// checkKills requires the guard to kill exactly the jobs whose lease has ended.
func (g *guardNode) checkKills(toKill []lease.GuardedJob, now time.Duration) {
	w := g.m.w
	for _, d := range toKill {
		known := g.jobs[d.ID]
		if known == nil || !g.hasEnded(known, now) {
			w.fail("lease: %s kills %s while its lease holds", g.peer, d.ID)
		}
		if known.toKill = true; known.Epoch == g.term.Epoch && g.term.End != 0 {
			known.leaseEnd, known.endedAt = g.term.End, w.now-(now-g.term.End)
		}
	}
	deadline, wakes := g.core.Deadline()
	for _, known := range g.jobs {
		if !known.toKill && (g.hasEnded(known, now) || !wakes || deadline > g.term.End) {
			w.fail("lease: %s lets a process run past the end of its lease", g.peer)
		}
	}
}

// checkFeeding requires the watchdog to be fed exactly while nothing has outlived its lease and reprieve.
func (g *guardNode) checkFeeding(feeds bool, now time.Duration) {
	overdue := false
	for _, known := range g.jobs {
		// A reprieve that comes only after the lease has ended counts too: the log has it, and so waits for it.
		if known.toKill && (known.leaseEnd == 0 || now >= known.leaseEnd+known.Reprieve) {
			overdue = true
			if p := g.m.processes[known.ID]; p != nil && p.excusesReset(known) {
				g.m.resetExcusedAt = g.m.w.now
			}
		}
	}
	if feeds == overdue {
		g.m.w.fail("lease: %s feeds its watchdog: %t, while a process has outlived its lease: %t", g.peer, feeds, overdue)
	}
}
