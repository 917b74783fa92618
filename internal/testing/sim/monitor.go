package sim

import (
	"maps"
	"slices"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/monitor"
	"coppice/internal/core/wire"
)

type monitorNode struct {
	node
	holderView
	core    *monitor.Monitor
	leaving bool
	// guard is the one that it is attached to.
	guard *guardNode
	// watches holds the probing under way, by a number that ends it when it changes.
	watches map[job.ID]int
	probes  int
	// newsAt keeps the runner's events in order.
	newsAt time.Duration
}

func (m *machine) startMonitor() {
	w := m.w
	if m.monitor != nil || !m.on {
		return
	}
	if len(m.monitorDisk.data) == 0 && !m.sweep() {
		m.after(w.lease()/4, m.startMonitor)
		return
	}
	if m.guard != nil && m.guard.paused {
		m.killGuard()
	}
	var term lease.Term
	if m.startGuard(); m.guard != nil {
		term = m.guard.core.Term()
	}
	n := &monitorNode{node: m.newNode(wire.MonitorOn(m.name)), watches: map[job.ID]int{}}
	core, err := monitor.New(monitor.Config{
		Self: m.name, File: m.file, Boot: n.boot, MachineBoot: m.bootID(), Term: term, ReadyAtExec: readyAtExec,
	}, maps.Clone(m.monitorDisk.data), m.clock())
	if err != nil {
		w.fail("%s cannot start on its own store: %v", n.peer, err)
	}
	w.logf("%s starts", n.peer)
	n.core, n.endpoint, n.dials, n.step = core, core, core.Endpoints, n.stepCore
	m.monitor, n.deliver, n.promised = n, n.receive, map[hostEpoch]time.Duration{}
	n.take(n.attach)
	m.tellLacks()
	w.net.changed(w)
}

// sweep ends what an earlier monitor left, and reports whether all of it is gone.
func (m *machine) sweep() bool {
	for _, p := range m.sortedProcesses() {
		m.w.paths.count(Swept)
		m.w.oracle.copies.excuse(p.id)
		p.kill()
	}
	return len(m.processes) == 0
}

func (m *machine) killMonitor() {
	if m.monitor == nil {
		return
	}
	m.w.logf("%s dies", m.monitor.peer)
	m.monitor.dead, m.monitor = true, nil
	m.monitorDisk.interrupt()
	for _, p := range m.sortedProcesses() {
		if p.owner = nil; !p.released {
			m.w.paths.count(DiedBeforeExec)
			p.vanish()
		}
	}
	m.w.net.changed(m.w)
}

const guardRetry = 250 * time.Millisecond

func (n *monitorNode) attach() {
	if n.m.startGuard(); n.m.guard == nil {
		n.m.w.paths.count(GuardNotStarted)
		n.after(guardRetry, n.attach)
		return
	}
	n.guard = n.m.guard
	var jobs []job.ID
	for _, guarded := range n.guard.core.Jobs() {
		jobs = append(jobs, guarded.ID)
	}
	n.core.GuardConnected(n.m.clock(), 1, jobs)
}

func (n *monitorNode) receive(from wire.Peer, frame wire.Frame) {
	if frame.Message != nil && frame.Message.Grant != nil {
		n.sawGrant(from.Host(), *frame.Message.Grant)
	}
	n.core.Receive(n.m.clock(), from, frame)
}

func (n *monitorNode) stepCore() time.Duration {
	m := n.m
	out := n.core.Step(m.clock())
	m.w.hearLog(&n.daemon, out.Notes, out.Warnings)
	for _, action := range out.Actions {
		n.do(action)
	}
	for _, order := range out.Guard {
		if n.guard != nil {
			n.guard.order(n, order)
		}
	}
	deadline := n.core.Deadline()
	n.checkHolder(out, deadline)
	n.send(out.Packets)
	m.monitorDisk.write(&n.daemon, out.Write, func(err error) { n.core.Stored(m.clock(), err) })
	for peer, why := range out.Refused {
		m.w.fail("%s refuses %s: %s", n.peer, peer, why)
	}
	if out.Redefined {
		// The real shell hangs up in the same step.
		for _, peer := range slices.Sorted(maps.Keys(n.conns)) {
			if n.dials()[peer.Host()] == "" {
				n.conns[peer].close()
			}
		}
		m.w.net.changed(m.w)
	}
	if out.Inspect != nil {
		n.inspect(*out.Inspect)
	}
	if out.ShutDown {
		m.w.paths.count(Nacked)
		m.killMonitor()
		m.after(m.w.brief(), m.startMonitor)
	}
	return deadline
}

// tell gives the monitor an event from its runner.
func (n *monitorNode) tell(event job.Event) {
	if n == nil {
		return
	}
	w := n.m.w
	n.newsAt = max(n.newsAt, w.now+w.brief()/4)
	n.after(n.newsAt-w.now, func() { n.core.Happened(n.m.clock(), event) })
}

type guardNode struct {
	daemon
	guardView
	core     lease.Guard
	watchdog monitor.Watchdog
	feedAt   time.Duration
	// unread counts the orders on their way to it.
	unread int
}

func (m *machine) startGuard() {
	if m.guard == nil && m.w.now >= m.guardlessUntil {
		m.resetExcusedAt = m.w.now
		g := &guardNode{daemon: m.newDaemon(wire.Peer("guard   " + m.name)), guardView: guardView{jobs: map[job.ID]*guardedJob{}}}
		g.step, m.guard = g.stepCore, g
	}
}

func (m *machine) killGuard() {
	g := m.guard
	if g == nil {
		return
	}
	m.w.logf("%s dies", g.peer)
	g.dead, m.guard = true, nil
	if n := m.monitor; n != nil {
		n.after(m.w.brief(), func() {
			n.core.GuardLost(m.clock())
			n.after(5*m.w.brief(), n.attach)
		})
	}
}

func (g *guardNode) order(from *monitorNode, order monitor.GuardOrder) {
	g.unread++
	g.after(20*time.Microsecond, func() {
		g.unread--
		switch {
		case order.Term != nil:
			g.term = *order.Term
			g.core.Extend(g.term)
		case order.Watchdog != nil:
			if g.watchdog, g.feedAt = *order.Watchdog, 0; order.Watchdog.Path == "" {
				g.m.watchdog = watchdog{}
			}
		case order.Forget != nil:
			g.forget(*order.Forget)
		case order.Protect != nil:
			g.protect(*order.Protect)
			from.after(g.m.w.brief(), func() {
				if from.guard == g {
					from.core.Protected(g.m.clock(), order.Protect.ID)
				}
			})
		}
	})
}

func (g *guardNode) protect(told lease.GuardedJob) {
	g.core.Protect(told)
	if g.jobs[told.ID] == nil {
		g.jobs[told.ID] = &guardedJob{}
	}
	g.jobs[told.ID].GuardedJob = told
	if p := g.m.processes[told.ID]; p != nil {
		p.guarded = true
	}
}

func (g *guardNode) forget(id job.ID) {
	g.core.Forget(id)
	delete(g.jobs, id)
}

func (g *guardNode) stepCore() time.Duration {
	now := g.m.clock()
	toKill := g.core.TakeExpired(now)
	g.checkKills(toKill, now)
	for _, guarded := range toKill {
		g.destroy(guarded)
	}
	feeds := g.core.MayFeed(now)
	g.checkFeeding(feeds, now)
	due := now + time.Hour
	if g.watchdog.Path != "" && (feeds || g.m.watchdog.firesAt == 0) {
		if now >= g.feedAt {
			g.m.feed(g.watchdog.Timeout)
			g.feedAt = now + g.watchdog.Timeout/4
		}
		due = g.feedAt
	}
	if at, ok := g.core.Deadline(); ok {
		due = min(due, at)
	}
	return due
}

func (g *guardNode) destroy(guarded lease.GuardedJob) {
	w, p := g.m.w, g.m.processes[guarded.ID]
	if p == nil || p.handle != guarded.Handle {
		g.after(0, func() { g.forget(guarded.ID) })
		return
	}
	w.logf("%s kills %s", g.peer, guarded.ID)
	if p.owner == nil || p.owner.paused {
		w.paths.count(GuardKilled)
	}
	w.oracle.copies.excuse(p.id)
	if known := g.jobs[p.id]; known != nil && !known.killBegun {
		known.killBegun = true
		p.interruptStop()
	}
	p.kill()
	g.after(w.lease()/20, func() { g.destroy(guarded) })
}

// watchdog is hardware: it goes on counting while the machine is frozen.
type watchdog struct{ firesAt time.Duration }

func (m *machine) feed(timeout time.Duration) {
	w := m.w
	at := w.now + timeout
	m.watchdog.firesAt = at
	w.after(timeout, func() {
		if m.watchdog.firesAt == at {
			w.paths.count(WatchdogReset)
			w.oracle.fences.sawReset(m, timeout)
			m.powerCycle("its watchdog", w.upTo(w.lease()))
		}
	})
}
