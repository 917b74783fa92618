package sim

import (
	"slices"
	"time"

	"coppice/apptree"
	"coppice/recovery"
)

// In a storm nearly any fence or delay has some excuse. A trial gives a calm
// cluster one sickness and nothing else, and so can say exactly what must follow.
type trial func(w *world)

var trials = []trial{
	tryBlip, tryBlip, tryStuckStops, tryStuckStops, tryCrashLoop, tryCrashLoop,
	tryLack, tryLack, tryBlockedStart, tryLostGuard, tryLostGuard, tryOwnTrouble, tryOwnTrouble,
}

// Every trial's definition has these movable processes. The subject has the default restart budget.
const subject, slowResource apptree.Name = "subject", "resource"

func (w *world) runTrial() {
	w.expectCalm()
	w.plan.trial(w)
	w.oracle.fences.noneAllowed, w.oracle.fences.keepsQuorum, w.oracle.copies.noneMayChange = false, false, false
}

// await fails unless something comes true in time.
func (w *world) await(limit time.Duration, what string, done func() bool) {
	for end := w.now + limit; !done(); w.runFor(min(limit/20, w.lease()/4)) {
		if w.now >= end {
			w.fail("sick host: %s took more than %s", what, limit)
		}
	}
}

func (w *world) awaitMove(p *process, limit time.Duration, from string) {
	w.await(limit, "leaving "+from, func() bool {
		now := w.oracle.copies.running[p.id.Name]
		return now != nil && now.m != p.m
	})
}

// tryBlip cuts all links. Every stop keeps to its stop_timeout, so no host may lose power.
func tryBlip(w *world) {
	// A sole decider keeps its quorum. To it the others are as silent as dead hosts, and it must fence them to fail over.
	w.oracle.fences.noneAllowed = len(w.plan.deciders) > 1
	// Under a watchdog, a host that stays cut off is given that time too, and nothing starts in its place meanwhile.
	if p := w.oracle.copies.running[slowResource]; !p.m.hasAgent() {
		p.stopTakes = p.spec.StopTimeout * 19 / 20
		w.cut(2*w.lease()+longestStopTimeout, w.routesOf(p.m))
		w.runFor(2*w.lease() + longestStopTimeout)
		w.expectCalm()
	}
	w.cutAll(w.lease()*3/4 + w.upTo(pick(w.rng, w.lease(), 3*w.lease())))
	w.runFor(w.lease())
	w.expectCalm()
}

// tryStuckStops gives cause to fence every host that runs something movable, at
// times with a decider lost already. No fence may take the quorum.
func tryStuckStops(w *world) {
	w.oracle.fences.keepsQuorum = true
	if m := w.byName[pick(w.rng, w.plan.deciders...)]; len(w.plan.deciders) >= 3 && w.chance(50) {
		m.killDecider()
	}
	for _, m := range w.machines {
		for _, p := range m.movable {
			p.stuckUntil = w.now + 6*w.lease() + longestStopTimeout + 3*time.Second
			// A watchdog asks nobody, and so may take the quorum.
			w.oracle.fences.keepsQuorum = w.oracle.fences.keepsQuorum && m.hasAgent()
		}
	}
	cutAll(w, nil)
	w.runFor(4*w.lease() + longestStopTimeout + 2*time.Second)
}

// tryCrashLoop has the subject fail on its host, at some rhythm and by some detector.
func tryCrashLoop(w *world) {
	p := w.oracle.copies.running[subject]
	how := crashLoop{
		after: pick(w.rng, w.brief(), w.upTo(3*time.Second), w.upTo(6*time.Second), w.upTo(12*time.Second), w.upTo(40*time.Second)),
		hangs: p.spec.Heartbeat+time.Duration(len(p.spec.Checks)) > 0 && w.chance(70),
	}
	if how.hangs {
		how.after += w.lease() / 2 // so that it gets ready first
	}
	w.oracle.fences.noneAllowed, w.oracle.status.failing = true, &failing{host: p.m.name}
	p.beginCrashLoop(how)
	w.awaitMove(p, time.Minute, "a host on which it keeps failing")
	w.paths.count(LeftFailing)
	w.oracle.status.failing = nil
	// Proving itself on the new host would take as long again, with nothing new to see.
	w.operator.submit(recovery.Command{Verb: recovery.Clear, Name: subject}, 1)
}

// tryLack takes from a host what one of its processes needs.
func tryLack(w *world) {
	p := w.oracle.copies.running[subject]
	limit := time.Second + p.spec.StopTimeout
	if other := w.someProcess(); other.spec.Movable() && len(other.spec.Apart) == 0 && !other.spec.Oneshot && other != p {
		// All that it needs, or that needs it, may have to stop and start in turn.
		p = other
		for _, spec := range w.def.Processes {
			limit += spec.StopTimeout + w.lease()/2
		}
	}
	w.oracle.fences.noneAllowed = true
	if w.chance(30) {
		w.tryLackEverywhere(p)
	}
	p.m.setLack(p.id.Name, true)
	w.await(time.Second/4, "heeding a lack", func() bool { return w.oracle.order.evicted[p.id] })
	w.awaitMove(p, limit, "a host that lacks something")
}

// tryLackEverywhere leaves no host fit, so that a move would gain nothing, and then mends all others.
func (w *world) tryLackEverywhere(p *process) {
	others := slices.DeleteFunc(slices.Clone(w.machines), func(m *machine) bool { return m == p.m })
	w.oracle.copies.noneMayChange = true
	for _, m := range others {
		m.setLack(p.id.Name, true)
	}
	w.runFor(time.Second / 4)
	p.m.setLack(p.id.Name, true)
	w.await(time.Second/4, "showing a lack", func() bool { return !w.shownAsWanted() })
	w.runFor(w.lease())
	w.oracle.copies.noneMayChange = false
	for _, m := range others {
		m.setLack(p.id.Name, false)
	}
}

func (w *world) shownAsWanted() bool {
	return slices.ContainsFunc(w.plan.deciders, func(name apptree.HostName) bool {
		return w.byName[name].decider.core.Status("").Status.AsWanted
	})
}

func tryBlockedStart(w *world) {
	p := w.oracle.copies.running[subject]
	w.oracle.fences.noneAllowed, p.m.noStartsUntil = true, w.now+time.Minute
	p.exit(false)
	w.awaitMove(p, 2*time.Second+p.spec.StopTimeout, "a host that can start nothing")
}

// tryOwnTrouble blinds every monitor for longer than any detector's patience.
func tryOwnTrouble(w *world) {
	w.oracle.copies.noneMayChange = true
	length := 2*w.lease() + w.upTo(w.lease())
	for _, m := range w.machines {
		m.failProbes(length)
		m.blindRunner(length)
	}
	w.runFor(length + w.lease())
}

// tryLostGuard expects the loss to be shown after a second, and to cost the lease after ten.
func tryLostGuard(w *world) {
	p := w.oracle.copies.running[subject]
	if w.def.Hosts[p.m.name].Watchdog != "" {
		tryOwnTrouble(w) // since nobody would feed the watchdog
		return
	}
	w.oracle.fences.noneAllowed, w.oracle.copies.noneMayChange = true, true
	p.m.loseGuard(time.Minute)
	w.await(time.Second*5/4, "showing that a host has no guard", func() bool { return !w.shownAsWanted() })
	w.runFor(8 * time.Second)
	w.oracle.copies.noneMayChange = false
	w.awaitMove(p, 2*time.Second+w.lease()+longestStopTimeout, "a host without a guard")
	w.paths.count(LeftUnguarded)
}
