package sim

import (
	"slices"
	"time"
)

func both(a, b *machine) []route { return []route{{a, b}, {b, a}} }

func (w *world) cut(length time.Duration, routes []route) {
	routes = slices.DeleteFunc(routes, func(r route) bool { return r.from == r.to })
	for _, r := range routes {
		w.logf("%s cannot reach %s for %s", r.from.name, r.to.name, length)
		w.net.cuts[r]++
	}
	w.net.changed(w)
	w.after(length, func() {
		for _, r := range routes {
			if w.net.cuts[r]--; w.net.cuts[r] <= 0 {
				delete(w.net.cuts, r)
			}
		}
		w.net.changed(w)
	})
}

func isolate(w *world, m *machine) {
	var routes []route
	direction := w.rng.IntN(4)
	for _, other := range w.machines {
		if pair := both(m, other); direction < 2 {
			routes = append(routes, pair[direction])
		} else {
			routes = append(routes, pair...)
		}
	}
	w.cut(w.span()+w.upTo(w.lease()), routes)
}

// leaseholder returns a machine that runs a movable process, or else the one given.
func (w *world) leaseholder(m *machine) *machine {
	for range 4 {
		if p := w.someProcess(); p != nil && p.spec.Movable() {
			return p.m
		}
	}
	return m
}

// delayThenIsolate has the last grants arrive late.
func delayThenIsolate(w *world, m *machine) {
	m = w.leaseholder(m)
	w.net.lateTo, w.net.lateBy = m, w.lease()/4+w.upTo(w.lease()/4)
	w.logf("frames to %s take %s", m.name, w.net.lateBy)
	w.runFor(w.lease()/2 + w.upTo(w.lease()/2))
	w.net.lateTo = nil
	w.cut(2*w.lease(), w.routesOf(m))
	w.runFor(w.upTo(2 * w.lease()))
}

// isolateByDegrees cuts a host's links one by one, the coordinator's first, so
// that the deciders' last grants lie far apart.
func isolateByDegrees(w *world, m *machine) {
	m = w.leaseholder(m)
	if len(w.oracle.log.decided) > 0 {
		w.cut(3*w.lease(), both(m, w.byName[w.oracle.log.proposer()]))
	}
	w.runFor(w.upTo(w.lease()))
	w.cut(2*w.lease(), w.routesOf(m))
	w.runFor(w.upTo(2 * w.lease()))
}

// ambushCoordinator lets a value reach a bare majority, and strikes when the
// coordinator has decided it and before it has told anybody.
func ambushCoordinator(w *world, m *machine) {
	if len(w.oracle.log.decided) == 0 {
		return
	}
	coordinator, members := w.byName[w.oracle.log.proposer()], w.oracle.log.planner.State().Members
	at := slices.Index(members, coordinator.name)
	for i := 1; i <= len(members)/2; i++ {
		w.cut(w.span(), both(coordinator, w.byName[members[(at+i)%len(members)]]))
	}
	coordinator.onDecision = func() {
		w.cut(w.span()+w.lease()/2, w.routesOf(coordinator))
		for _, name := range members {
			if other := w.byName[name]; w.chance(40) {
				other.killDecider()
				other.after(pick(w.rng, w.brief(), w.span()), other.startDecider)
			}
		}
	}
	crashProcess(w, m)
	w.runFor(w.upTo(w.lease()))
}

func (w *world) routesOf(m *machine) (routes []route) {
	for _, other := range w.machines {
		routes = append(routes, both(m, other)...)
	}
	return routes
}

// isolateHelpless cuts off a host whose monitor cannot act.
func isolateHelpless(w *world, m *machine) {
	m = w.leaseholder(m)
	isolate(w, m)
	pick(w.rng, killMonitor, pauseMonitor, freeze)(w, m)
}

func cutLink(w *world, m *machine) { w.cut(2*w.span(), both(m, pick(w.rng, w.machines...))) }

func cutOneWay(w *world, m *machine) { w.cut(2*w.span(), []route{{m, pick(w.rng, w.machines...)}}) }

func split(w *world, _ *machine) {
	sides := 2 + w.rng.IntN(2)
	side := make([]int, len(w.machines))
	var routes []route
	for i, m := range w.machines {
		side[i] = w.rng.IntN(sides)
		for j, other := range w.machines[:i] {
			if side[i] != side[j] {
				routes = append(routes, both(m, other)...)
			}
		}
	}
	w.cut(w.span()+w.upTo(w.lease()), routes)
}

func flap(w *world, m *machine) {
	other, period := pick(w.rng, w.machines...), w.lease()/8+w.upTo(w.lease()/2)
	for i := range 4 {
		w.after(time.Duration(i)*period, func() {
			if w.stormy {
				w.cut(period*2/3, both(m, other))
			}
		})
	}
}

func degradeNetwork(w *world, _ *machine) {
	n := &w.net
	n.loss, n.repeats, n.reorder = pick(w.rng, 0, 10, 40), pick(w.rng, 0, 20), w.chance(50)
	n.delay = pick(w.rng, 0, 5*time.Millisecond, w.lease()/8, w.lease()*3/5)
	w.logf("weather: %d%% loss, %d%% repeats, delay up to %s, reordering=%v", n.loss, n.repeats, n.delay, n.reorder)
	w.after(2*w.span(), n.restore)
}

func (n *network) restore() { n.loss, n.repeats, n.delay, n.reorder = 0, 0, 0, false }

// resetConnections makes deciders suspect each other wrongly, in the middle of an instance.
func resetConnections(w *world, m *machine) {
	crashProcess(w, m)
	for range 1 + w.rng.IntN(8) {
		w.runFor(w.brief())
		if len(w.net.conns) > 0 {
			c := pick(w.rng, w.net.conns...)
			w.logf("the connection of %s and %s is reset", c.ends[0].peer, c.ends[1].peer)
			c.close()
			w.net.changed(w)
		}
	}
}
