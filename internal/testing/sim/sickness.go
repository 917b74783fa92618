package sim

import (
	"maps"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/recovery"
)

// sickness is what is wrong with a host that is up, and reachable. Times are true times.
type sickness struct {
	// Until then no guard can be started, no process can be, and no probe can be made.
	guardlessUntil, noStartsUntil, noProbesUntil time.Duration
	// lacks is what its network is missing for each process.
	lacks map[apptree.Name]string
	// looping holds the processes that keep failing on it.
	looping map[apptree.Name]crashLoop
}

// crashLoop is how a process fails: so long after each start, by a hang or an exit.
type crashLoop struct {
	after time.Duration
	hangs bool
}

var sicknesses = []fault{
	cutAll, cutAll, loseGuard, loseNetwork, loseNetwork, blockStarts, failProbes, blindRunner, loopCrashes,
	stickResources, stickResources,
}

func (m *machine) cure() {
	m.sickness = sickness{}
	m.tellLacks()
}

// cutAll takes all links away for about as long as it takes to lose a lease.
func cutAll(w *world, _ *machine) { w.cutAll(w.lease()/2 + w.upTo(w.lease()*3/2)) }

func (w *world) cutAll(length time.Duration) {
	var routes []route
	for _, from := range w.machines {
		for _, to := range w.machines {
			routes = append(routes, route{from, to})
		}
	}
	w.cut(length, routes)
	w.runFor(length)
}

func loseGuard(w *world, m *machine) { w.leaseholder(m).loseGuard(w.span() + w.upTo(2*time.Second)) }

func (m *machine) loseGuard(length time.Duration) {
	w := m.w
	if killGuard(w, m); m.guard == nil {
		w.logf("no guard can be started on %s for %s", m.name, length)
		m.guardlessUntil = w.now + length
	}
}

// loseNetwork is at times the same on all hosts, so that none is fit.
func loseNetwork(w *world, _ *machine) {
	p := w.someProcess()
	if p == nil {
		return
	}
	everywhere := w.chance(25)
	for _, m := range w.machines {
		if m == p.m || everywhere {
			m.setLack(p.id.Name, true)
			w.after(w.span(), func() { m.setLack(p.id.Name, false) })
		}
	}
}

func (m *machine) setLack(name apptree.Name, lacking bool) {
	m.w.logf("the network of %s lacks something for %s: %t", m.name, name, lacking)
	lacks := map[apptree.Name]string{name: "interface eth1 has no carrier"}
	if maps.Copy(lacks, m.lacks); !lacking {
		delete(lacks, name)
	}
	m.lacks = lacks
	m.tellLacks()
}

func (m *machine) tellLacks() {
	if n := m.monitor; n != nil {
		n.after(0, func() { n.core.NetworkLacks(m.clock(), m.lacks) })
	}
}

func blockStarts(w *world, _ *machine) {
	if p := w.someProcess(); p != nil {
		length := w.span() + w.upTo(time.Second)
		w.logf("nothing can be started on %s for %s", p.m.name, length)
		p.exit(false)
		// Some starts get as far as their fork.
		w.runFor(pick(w.rng, 0, w.plan.settle+10*w.brief()))
		p.m.noStartsUntil = w.now + length
	}
}

func failProbes(w *world, m *machine) { m.failProbes(w.span()) }

func (m *machine) failProbes(length time.Duration) {
	m.w.logf("no probe can be made on %s for %s", m.name, length)
	m.noProbesUntil = m.w.now + length
}

func blindRunner(w *world, m *machine) { m.blindRunner(w.span()) }

// blindRunner has the heartbeats of all that runs on the host go unheard.
func (m *machine) blindRunner(length time.Duration) {
	m.w.logf("the runner on %s cannot look at its processes for %s", m.name, length)
	for _, p := range m.sortedProcesses() {
		n := p.owner
		if n == nil || !p.ready || p.unobservedBy == n {
			continue
		}
		p.unobservedBy = n
		n.tell(job.Event{What: job.Unobserved, ID: p.id, Detail: "the monitor has no file descriptors left"})
		m.after(length, func() {
			if p.unobservedBy == n {
				p.unobservedBy = nil
				n.tell(job.Event{What: job.Unobserved, ID: p.id})
			}
		})
	}
}

func loopCrashes(w *world, _ *machine) {
	if p := w.someProcess(); p != nil {
		p.beginCrashLoop(crashLoop{after: w.upTo(w.lease())})
		w.after(3*w.span(), func() { delete(p.m.looping, p.id.Name) })
	}
}

func (p *process) beginCrashLoop(how crashLoop) {
	p.m.w.logf("%s keeps failing on %s, %s after each start", p.id.Name, p.m.name, how.after)
	p.m.looping = map[apptree.Name]crashLoop{p.id.Name: how}
	p.failIfLooping()
}

func (p *process) failIfLooping() {
	switch how, looping := p.m.looping[p.id.Name]; {
	case !looping:
	case how.hangs:
		p.hung = true
		p.m.w.oracle.copies.excuse(p.id)
	default:
		p.exit(false)
	}
}

// stickResources has several hosts at once fail to stop what they have lost the lease for.
func stickResources(w *world, m *machine) {
	for _, m := range w.machines {
		for _, p := range m.movable {
			if m.hasAgentOrWatchdog() && p.released {
				w.logf("%s cannot be killed for a while", p.id)
				p.stuckUntil = w.now + 4*w.lease() + p.spec.StopTimeout + 3*time.Second
			}
		}
	}
	cutAll(w, m)
}

// upgrade restarts a decider with this release.
func upgrade(w *world, m *machine) {
	if m.rules == recovery.NewestRules() {
		return
	}
	w.logf("%s is upgraded", m.name)
	m.rules = recovery.NewestRules()
	m.killDecider()
	m.after(w.upTo(w.lease()/4), m.startDecider)
}

// scheduleUpgrades has the switch of rules fall among the faults.
func (w *world) scheduleUpgrades(within time.Duration) {
	for _, m := range w.machines {
		if m.rules != recovery.NewestRules() && w.chance(90) {
			w.after(w.upTo(within), func() { upgrade(w, m) })
		}
	}
}
