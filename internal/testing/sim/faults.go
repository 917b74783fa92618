package sim

import (
	"slices"
	"time"

	"coppice/recovery"
)

// A fault undoes itself after a while, and keeps to the promises' assumptions.
type fault func(w *world, m *machine)

var faults = []fault{
	crashProcess, crashProcess, hangProcess, hangProcess, breakProcess, stickProcess,
	killDecider, killDecider, trapDecider, trapDecider, killAllDeciders, pauseDecider, wipeDecider,
	ambushCoordinator, ambushCoordinator, ambushCoordinator, delayThenIsolate, delayThenIsolate, isolateByDegrees,
	killMonitor, trapMonitor, trapMonitor, pauseMonitor, wipeMonitor, wipeMonitor, killGuard,
	powerCycle, powerCycle, blackout, freeze, freezeLeaseholder,
	isolate, isolate, isolateHelpless, isolateHelpless, cutLink, cutOneWay, split, flap, degradeNetwork, degradeNetwork, resetConnections,
	fillDisk, slowDisk, slowDisk, operate, operate, maintain, maintain, shutDownHost,
	applyChange, applyChange, applyChange, applyChange,
}

// storm throws faults, some in bursts and some far apart.
func (w *world) storm() {
	if w.plan.gentle {
		w.throwGentleFaults()
		return
	}
	if w.plan.trial != nil {
		w.runTrial()
		return
	}
	w.stormy = true
	w.scheduleUpgrades(w.plan.bootSpread + time.Duration(w.plan.faultCount)*w.lease()/3)
	w.runFor(pick(w.rng, w.brief(), w.plan.bootSpread+w.lease()/4, w.plan.bootSpread+w.lease()/2))
	if w.plan.opening != nil {
		w.runFor(w.plan.bootSpread + w.lease()/2 - min(w.now, w.plan.bootSpread))
		w.plan.opening(w, pick(w.rng, w.machines...))
	}
	for range w.plan.faultCount {
		pick(w.rng, w.plan.faults...)(w, pick(w.rng, w.machines...))
		w.runFor(pick(w.rng, w.brief(), 10*w.brief(), w.upTo(w.lease()/4), w.upTo(w.lease()/2), w.upTo(w.lease()*3/2)))
		w.oracle.status.checkStatuses(w.machines)
	}
	w.runFor(w.upTo(w.lease()))
}

// throwGentleFaults restarts or upgrades one daemon at a time, gives the daemons trouble of
// their own, changes the lease or the deciders, or breaks one link among three
// deciders or more. None of that may restart an application (promise 4).
func (w *world) throwGentleFaults() {
	w.expectCalm()
	w.oracle.copies.noneMayChange = true
	for range 1 + w.plan.faultCount/4 {
		m, away := pick(w.rng, w.machines...), w.upTo(w.lease()*45/100)
		switch kind := w.rng.IntN(8); {
		case kind == 0:
			m.killDecider()
			m.after(away, m.startDecider)
		case kind == 1:
			m.killMonitor()
			m.after(away, m.startMonitor)
		case kind == 2:
			m.killGuard()
		case kind == 3:
			draft := w.plan.clone()
			pick(w.rng, draft.changeLease, draft.changeDeciders)(w)
			w.operator.applyDraft(draft)
			w.runFor(w.lease() * 5 / 4)
			w.expectCalm()
		case kind == 4:
			away = 2 * w.lease()
			for _, m := range w.machines {
				m.failProbes(away)
				m.blindRunner(away)
			}
		case kind == 5:
			away = w.upTo(3 * time.Second)
			// Nobody would feed a watchdog.
			if host := w.def.Hosts[m.name]; host != nil && host.Watchdog == "" {
				m.loseGuard(away)
				away += guardRetry
			}
		case kind == 6:
			for _, m := range w.machines {
				upgrade(w, m)
				w.runFor(w.lease() / 2)
			}
		case len(w.plan.deciders) >= 3 && !w.checksAcrossHosts():
			away = 2 * w.lease()
			w.cut(away, both(m, pick(w.rng, w.machines...)))
		}
		w.runFor(away + w.lease()/2)
	}
	w.paths.count(NothingRestarted)
}

func (w *world) checksAcrossHosts() bool {
	for _, process := range w.def.Processes {
		if len(process.Checks) > 0 {
			return true
		}
	}
	return false
}

// span is how long a fault lasts: a blip, about a lease, or well over.
func (w *world) span() time.Duration {
	return pick(w.rng, w.upTo(w.lease()/8), w.upTo(w.lease()), w.lease()*3/4+w.upTo(w.lease()/2), w.lease()+w.upTo(2*w.lease()))
}

func (w *world) someProcess() *process {
	var running []*process
	for _, m := range w.machines {
		if !m.frozen {
			running = append(running, slices.DeleteFunc(m.sortedProcesses(), func(p *process) bool { return !p.released || p.exited })...)
		}
	}
	if len(running) == 0 {
		return nil
	}
	return pick(w.rng, running...)
}

func crashProcess(w *world, _ *machine) {
	if p := w.someProcess(); p != nil {
		p.exit(w.chance(15))
	}
}

// hangProcess takes only what would be found out, since nothing else could end
// the hang, and at times waits until it is.
func hangProcess(w *world, _ *machine) {
	for range 8 {
		if p := w.someProcess(); p != nil && (p.spec.Heartbeat > 0 || len(p.spec.Checks) > 0 || !p.ready && !p.spec.Oneshot) {
			w.logf("%s hangs", p.id)
			p.hung = true
			w.oracle.copies.excuse(p.id)
			w.runFor(pick(w.rng, 0, p.spec.Heartbeat))
			return
		}
	}
}

func breakProcess(w *world, _ *machine) {
	if p := w.someProcess(); p != nil {
		w.brokenUntil[p.id.Name] = w.now + w.span()
		p.exit(false)
	}
}

// stickProcess makes one unkillable for a while, where the promise allows that.
func stickProcess(w *world, _ *machine) {
	if p := w.someProcess(); p != nil && (!p.spec.Movable() || p.m.hasAgentOrWatchdog()) {
		w.logf("%s cannot be killed for a while", p.id)
		p.stuckUntil = w.now + 2*w.span()
		pick(w.rng, isolate, operate)(w, p.m)
	}
}

// hasAgentOrWatchdog reports whether a fence agent or a watchdog stands behind monitor and guard.
func (m *machine) hasAgentOrWatchdog() bool {
	host := m.w.def.Hosts[m.name]
	return host != nil && (host.Fence != nil || host.Watchdog != "")
}

func (m *machine) hasAgent() bool {
	host := m.w.def.Hosts[m.name]
	return host != nil && host.Fence != nil
}

func killDecider(w *world, m *machine) {
	if index := len(w.oracle.log.decided); index > 0 && w.chance(50) {
		m = w.byName[w.oracle.log.proposer()]
	}
	m.killDecider()
	m.after(w.span(), m.startDecider)
}

func trapDecider(w *world, m *machine) {
	m.deciderDisk.trap = func() {
		m.killDecider()
		m.after(pick(w.rng, w.brief(), w.span()), m.startDecider)
	}
	crashProcess(w, m)
}

func killAllDeciders(w *world, m *machine) {
	crashProcess(w, m)
	w.runFor(w.upTo(3 * time.Millisecond))
	for _, m := range w.machines {
		if w.chance(80) {
			m.killDecider()
			m.after(pick(w.rng, w.brief(), w.span()), m.startDecider)
		}
	}
}

func pauseDecider(w *world, m *machine) {
	if m.decider != nil && !m.decider.paused {
		m.decider.pause(w.span())
	}
}

// wipeDecider leaves a majority its stores. An operator re-admits it later.
func wipeDecider(w *world, m *machine) {
	if m.decider == nil || len(w.operator.drafts) > 0 || !w.oracle.log.mayLoseStore(m, w.byName) {
		return
	}
	w.logf("the decider's disk on %s is wiped", m.name)
	m.killDecider()
	m.deciderDisk = newDisk(m)
	m.after(w.upTo(w.lease()/2), m.startDecider)
	w.after(w.span(), w.operator.readmit)
}

// isSafeWithoutMonitor reports whether the machine keeps the promise without its monitor.
func (m *machine) isSafeWithoutMonitor() bool {
	return m.hasAgentOrWatchdog() || m.guard != nil && m.monitor != nil && m.monitor.guard == m.guard && m.guard.unread == 0
}

func killMonitor(w *world, m *machine) {
	if m.monitor != nil && m.isSafeWithoutMonitor() {
		m.killMonitor()
		m.after(w.span(), m.startMonitor)
	}
}

func trapMonitor(w *world, m *machine) {
	if p := w.someProcess(); p != nil {
		m = p.m
		p.exit(false)
	}
	m.monitorDisk.trap = func() { killMonitor(w, m) }
	if w.chance(30) {
		m.monitorDisk.trap = func() { powerCycle(w, m) }
	}
}

func pauseMonitor(w *world, m *machine) {
	if m.monitor != nil && !m.monitor.paused && m.isSafeWithoutMonitor() {
		m.monitor.pause(w.span())
	}
}

func wipeMonitor(w *world, m *machine) {
	if p := w.someProcess(); p != nil && w.chance(70) {
		m = p.m
	}
	if m.monitor != nil && m.isSafeWithoutMonitor() {
		w.logf("the monitor's disk on %s is wiped", m.name)
		killMonitor(w, m)
		m.monitorDisk, m.monitorWiped = newDisk(m), true
		w.oracle.copies.sawStoreWiped(m)
	}
}

func killGuard(w *world, m *machine) {
	if m.hasAgentOrWatchdog() || m.monitor != nil && m.monitor.running() {
		m.killGuard()
	}
}

func powerCycle(w *world, m *machine) { m.powerCycle("a fault", w.span()) }

func blackout(w *world, _ *machine) {
	for _, m := range w.machines {
		powerCycle(w, m)
	}
}

// freezeLeaseholder leaves a host's fence agent or watchdog as the only thing between it and a second copy.
func freezeLeaseholder(w *world, m *machine) {
	m = w.leaseholder(m)
	pick(w.rng, freeze, freeze, stickProcess)(w, m)
	w.runFor(w.lease() + w.upTo(w.lease()))
}

func freeze(w *world, m *machine) {
	if !m.on || m.frozen {
		return
	}
	length := 2 * w.span()
	if !m.hasAgentOrWatchdog() {
		length = w.upTo(killMargin(leases[0]) / 2)
		if w.now < m.thawedAt+w.lease() {
			return
		}
	}
	w.logf("%s freezes for %s", m.name, length)
	m.frozen, m.thawedAt = true, w.now+length
	w.net.changed(w)
	boots := m.boots
	w.after(length, func() {
		if m.boots == boots {
			m.thaw()
		}
	})
}

func fillDisk(w *world, m *machine) {
	pick(w.rng, m.deciderDisk, m.monitorDisk).fill(w.span())
	crashProcess(w, m)
}

func slowDisk(w *world, m *machine) {
	k := pick(w.rng, m.deciderDisk, m.deciderDisk, m.monitorDisk)
	k.slowBy = pick(w.rng, 10*time.Millisecond, w.lease()/4, w.lease())
	w.logf("a disk on %s takes %s (the decider's: %v)", m.name, k.slowBy, k == m.deciderDisk)
	w.after(2*w.span(), func() { k.slowBy = 0 })
	crashProcess(w, m)
}

func operate(w *world, _ *machine) {
	command := recovery.Command{
		Verb: pick(w.rng, recovery.Start, recovery.Stop, recovery.Restart, recovery.Restart, recovery.Clear),
		Name: pick(w.rng, w.def.Nodes...).Name,
	}
	w.operator.submit(command, 1+w.rng.IntN(2))
}
