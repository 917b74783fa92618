package sim

import (
	"slices"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
)

// process is an application's process, with whatever it has forked. It is in
// its machine's table until nothing of it is left.
type process struct {
	m      *machine
	id     job.ID
	spec   *apptree.Process
	handle job.Handle
	// owner is the monitor that hears of it.
	owner *monitorNode
	// epoch is the lease that it needs, or zero. guarded says that a guard has been told of it.
	epoch   uint64
	guarded bool
	// killedBy is the last monitor that has tried to kill it.
	killedBy *monitorNode

	released, ready bool
	// exited says that the main process has ended, and clean that it was with code 0.
	exited, clean bool
	gone          bool
	// hung: it neither beats nor answers. stubborn: it ignores TERM. messy: it
	// leaves descendants behind. Until stuckUntil it survives even KILL.
	hung, stubborn, messy bool
	stuckUntil            time.Duration
	// A resource's stop takes stopTakes from stopBegan, and no signal shortens it.
	stopTakes, stopBegan time.Duration
	// startBlocked says that its start waits for the host. unobservedBy is a monitor that cannot look at it.
	startBlocked bool
	unobservedBy *monitorNode
}

// do is the simulated runner.
func (n *monitorNode) do(action job.Action) {
	m, w := n.m, n.m.w
	p := m.processes[action.ID]
	switch {
	case action.Verb == job.Prepare:
		n.prepare(action)
	case action.Verb == job.Adopt:
		n.adopt(action, p)
	case action.Verb == job.Watch:
		n.probes++
		n.watches[action.ID] = n.probes
		for _, index := range action.Checks {
			n.probe(action, index, n.probes)
		}
	case action.Verb == job.Unwatch:
		delete(n.watches, action.ID)
	case p == nil, action.Verb == job.Amend:
	case action.Verb == job.Release:
		n.checkRelease(p)
		m.after(w.brief(), p.exec)
	case action.Verb == job.Terminate:
		w.logf("%s terminates %s", n.peer, p.id)
		w.oracle.copies.sawSignal(p)
		if !p.released || p.isResource() || !p.stubborn && !p.hung {
			m.after(pick(w.rng, w.brief(), w.brief(), w.upTo(w.lease()/4)), p.kill)
		}
	case action.Verb == job.Kill:
		w.paths.count(Killed)
		p.killedBy = n
		w.logf("%s kills %s", n.peer, p.id)
		w.oracle.copies.sawSignal(p)
		m.after(w.brief(), p.kill)
		m.after(p.killPatience(), p.reportSurvival)
	}
}

func (n *monitorNode) prepare(action job.Action) {
	m, w := n.m, n.m.w
	w.lastPID++
	p := &process{
		m: m, id: action.ID, spec: action.Spec, owner: n, handle: job.Handle{Main: detector.Identity{Boot: m.bootID(), PID: w.lastPID}},
		stubborn: !w.plan.gentle && w.chance(w.plan.stubborn), messy: w.chance(15),
	}
	if m.processes[p.id] != nil {
		w.fail("%s is forked on %s while it exists there", p.id, m.name)
	}
	m.processes[p.id] = p
	if p.epoch = w.oracle.log.epochs[p.id]; p.epoch != 0 {
		m.movable = append(m.movable, p)
	}
	if p.isResource() {
		p.stopTakes = pick(w.rng, w.brief(), w.upTo(p.spec.StopTimeout), p.spec.StopTimeout*19/20)
	}
	p.fork()
}

// fork keeps trying for as long as the host can start nothing.
func (p *process) fork() {
	if !p.gone && !p.isStartBlocked() {
		p.owner.tell(job.Event{What: job.Prepared, ID: p.id, Handle: p.handle})
	}
}

func (p *process) isStartBlocked() bool {
	w := p.m.w
	if w.now >= p.m.noStartsUntil {
		return false
	}
	if !p.startBlocked {
		p.startBlocked = true
		w.paths.count(StartBlocked)
		p.owner.tell(job.Event{What: job.StartBlocked, ID: p.id, Detail: "the host has no process ids left"})
	}
	p.m.after(time.Second/4, p.fork)
	return true
}

func (p *process) isResource() bool { return p.spec.Kind == apptree.KindOCF }

// killPatience is how long the runner waits before it reports that a kill has failed.
func (p *process) killPatience() time.Duration {
	if p.isResource() {
		return 3 * time.Second
	}
	return p.m.w.lease() / 4
}

// interruptStop is the guard's kill of an agent that is stopping a resource. The
// guard calls the stop anew, which may have to begin again.
func (p *process) interruptStop() {
	if p.stopBegan != 0 && p.m.w.chance(50) {
		p.stopBegan = p.m.w.now
	}
}

func (n *monitorNode) adopt(action job.Action, p *process) {
	if p == nil || p.handle != action.Handle {
		n.tell(job.Event{What: job.Exited, ID: action.ID, Detail: "ended while no monitor was running"})
		n.tell(job.Event{What: job.Empty, ID: action.ID})
		return
	}
	n.m.w.paths.count(Adopted)
	switch p.owner = n; {
	case p.exited:
		n.tell(job.Event{What: job.Exited, ID: p.id, Detail: "ended while no monitor was running"})
	case p.ready:
		n.tell(job.Event{What: job.Ready, ID: p.id})
	default:
		n.tell(job.Event{What: job.Started, ID: p.id})
	}
}

func (n *monitorNode) probe(action job.Action, index, number int) {
	w, check := n.m.w, action.Spec.Checks[index]
	n.after(check.Every, func() {
		if n.watches[action.ID] != number {
			return
		}
		if w.now < n.m.noProbesUntil {
			w.paths.count(ProbeUnmade)
			n.core.Happened(n.m.clock(), job.Event{What: job.Probed, ID: action.ID, Check: index, Unmade: true, Detail: "the name server does not answer"})
			n.probe(action, index, number)
			return
		}
		p := w.oracle.copies.running[action.ID.Name]
		ok := p != nil && p.id == action.ID && !p.exited && !p.hung && !p.m.frozen && w.net.passes(n.m, p.m) && w.net.passes(p.m, n.m)
		if !ok {
			w.oracle.copies.excuse(action.ID)
		}
		n.core.Happened(n.m.clock(), job.Event{What: job.Probed, ID: action.ID, Check: index, OK: ok, Detail: "no answer"})
		n.probe(action, index, number)
	})
}

func (p *process) exec() {
	if p.gone || p.isStartBlocked() {
		return
	}
	w := p.m.w
	if p.released = true; p.startBlocked {
		p.owner.tell(job.Event{What: job.StartBlocked, ID: p.id})
	}
	if how, looping := p.m.looping[p.id.Name]; looping {
		p.m.after(how.after, p.failIfLooping)
	}
	w.logf("%s runs on %s", p.id, p.m.name)
	w.oracle.copies.sawExec(p)
	takes := pick(w.rng, w.brief(), w.upTo(w.lease()/4))
	if p.spec.Oneshot || p.spec.Ready.Kind != apptree.ReadyExec {
		p.owner.tell(job.Event{What: job.Started, ID: p.id})
	}
	broken := w.now < w.brokenUntil[p.id.Name]
	if broken || p.spec.Oneshot {
		p.m.after(takes, func() { p.exit(!broken) })
	}
	switch {
	case p.spec.Oneshot:
	case p.spec.Ready.Kind == apptree.ReadyExec:
		p.becomeReady()
	case !broken:
		p.m.after(takes, p.becomeReady)
	}
}

// readyAtExec answers as the real drivers do.
func readyAtExec(spec *apptree.Process) bool {
	return spec.Kind == apptree.KindCommand && spec.Ready.Kind == apptree.ReadyExec && !spec.Oneshot && spec.Pidfile == ""
}

func (p *process) becomeReady() {
	if p.exited || p.hung {
		return
	}
	p.ready = true
	p.m.w.oracle.copies.sawReady(p.id)
	p.owner.tell(job.Event{What: job.Ready, ID: p.id})
	p.beat()
}

func (p *process) beat() {
	if p.spec.Heartbeat > 0 && !p.exited && !p.hung {
		if p.unobservedBy == nil || p.unobservedBy != p.owner {
			p.owner.tell(job.Event{What: job.Heartbeat, ID: p.id})
		} else {
			p.m.w.paths.count(HeartbeatUnheard)
		}
		p.m.after(p.spec.Heartbeat/2, p.beat)
	}
}

// exit ends the main process of its own accord.
func (p *process) exit(clean bool) {
	if p.exited || p.m.w.now < p.stuckUntil {
		return
	}
	p.m.w.logf("%s exits, clean=%v, leaving descendants=%v", p.id, clean, p.messy)
	p.m.w.oracle.copies.excuse(p.id)
	p.exited, p.clean = true, clean
	event := job.Event{What: job.Exited, ID: p.id, OK: clean, Detail: "exited"}
	if w := p.m.w; !clean && w.stormy && w.chance(10) {
		w.paths.count(HardFault)
		event.Fault = pick(w.rng, job.NotHere, job.NotHere, job.Nowhere)
	}
	p.owner.tell(event)
	if !p.messy {
		p.vanish()
	}
}

func (p *process) kill() {
	w := p.m.w
	if p.stopBegan == 0 {
		p.stopBegan = w.now
	}
	switch stopped := p.stopBegan + p.stopTakes; {
	case p.gone:
	case w.now < p.stuckUntil:
		w.paths.count(SurvivedKill)
		p.m.after(p.stuckUntil-w.now, p.kill)
	case w.now < stopped && p.released:
		if p.epoch != 0 && p.m.clock() > p.m.leaseEnds[p.epoch] {
			w.paths.count(SlowStop)
		}
		p.m.after(stopped-w.now, p.kill)
	default:
		p.vanish()
	}
}

func (p *process) reportSurvival() {
	if !p.gone && p.owner != nil {
		p.m.w.paths.count(StopFailed)
		p.owner.tell(job.Event{What: job.StopFailed, ID: p.id, Detail: "it has outlasted KILL"})
	}
}

func (p *process) vanish() {
	if p.gone {
		return
	}
	p.m.w.logf("%s is gone from %s", p.id, p.m.name)
	if !p.exited {
		p.owner.tell(job.Event{What: job.Exited, ID: p.id, Detail: "was killed"})
	}
	p.exited, p.gone = true, true
	p.owner.tell(job.Event{What: job.Empty, ID: p.id})
	delete(p.m.processes, p.id)
	p.m.movable = slices.DeleteFunc(p.m.movable, func(other *process) bool { return other == p })
	p.m.w.oracle.copies.sawEnd(p)
}
