package sim

import (
	"maps"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
)

// endpoint is a core that has links.
type endpoint interface {
	Connected(now time.Duration, peer wire.Peer, boot link.Boot)
	Disconnected(now time.Duration, peer wire.Peer)
}

// node is a daemon on the network.
type node struct {
	daemon
	endpoint endpoint
	// deliver gives the core a frame, past the oracle.
	deliver func(from wire.Peer, frame wire.Frame)
	// dials lists the deciders that it keeps connected to.
	dials func() map[apptree.HostName]string
	// tamper, if set, changes the frames that it sends.
	tamper func(*wire.Frame)
	// refusedUntil paces its dialling of a decider that has let it go.
	refusedUntil map[apptree.HostName]time.Duration
	// conns holds the connections that it believes to be up.
	conns map[wire.Peer]*conn
}

// conn is a connection, which is worse than TLS on TCP: while it is up, it may
// still lose, repeat and reorder frames.
type conn struct {
	ends [2]*node
	// arrival keeps each direction in order, unless the network is degraded.
	arrival [2]time.Duration
	closed  bool
	// silentSince is when it stopped carrying frames, or zero.
	silentSince time.Duration
}

type route struct{ from, to *machine }

type network struct {
	cuts  map[route]int
	conns []*conn
	// How bad it is: percentages, and the most that a frame is held up.
	loss, repeats int
	delay         time.Duration
	reorder       bool
	// Frames to lateTo take lateBy longer.
	lateTo    *machine
	lateBy    time.Duration
	reviewing bool
}

func (n *network) init() { n.cuts = map[route]int{} }

func (n *network) passes(from, to *machine) bool {
	return to.on && (len(n.cuts) == 0 || n.cuts[route{from, to}] == 0)
}

func (n *network) usable(a, b *node) bool {
	return a.running() && b.running() && n.passes(a.m, b.m) && n.passes(b.m, a.m)
}

// changed has connections made and given up, as dialling and timeouts would.
func (n *network) changed(w *world) {
	if !n.reviewing {
		n.reviewing = true
		w.after(w.upTo(10*time.Millisecond), func() { n.review(w) })
	}
}

func (n *network) review(w *world) {
	n.reviewing = false
	silence := max(w.lease()/2, time.Second)
	n.conns = slices.DeleteFunc(n.conns, func(c *conn) bool { return c.closed })
	for _, c := range n.conns {
		a, b := c.ends[0], c.ends[1]
		switch {
		case !a.dead && a.dials()[b.m.name] == "":
			c.close()
		case n.usable(a, b):
			c.silentSince = 0
		case (a.dead || b.dead) && a.m.on && b.m.on && n.passes(a.m, b.m) && n.passes(b.m, a.m):
			c.close() // the kernel says so
		case c.silentSince == 0:
			c.silentSince = w.now
			w.after(silence, func() { n.changed(w) })
		case w.now-c.silentSince >= silence:
			c.close()
		}
	}
	for _, m := range w.machines {
		if m.decider != nil {
			n.dial(w, &m.decider.node)
		}
		if m.monitor != nil {
			n.dial(w, &m.monitor.node)
		}
	}
}

func (n *network) dial(w *world, from *node) {
	for _, name := range slices.Sorted(maps.Keys(from.dials())) {
		target := w.byName[name].decider
		if target == nil || &target.node == from || !n.usable(from, &target.node) {
			continue
		}
		to := &target.node
		if w.now < from.refusedUntil[name] {
			continue
		}
		if old := from.conns[to.peer]; old != nil && slices.Contains(old.ends[:], to) {
			continue
		}
		c := &conn{ends: [2]*node{from, to}}
		n.conns = append(n.conns, c)
		for i, end := range c.ends {
			other := c.ends[1-i]
			end.conns[other.peer].close()
		}
		for i, end := range c.ends {
			other := c.ends[1-i]
			end.conns[other.peer] = c
			end.after(0, func() { end.endpoint.Connected(end.m.clock(), other.peer, other.boot) })
		}
	}
}

func (c *conn) close() {
	if c == nil || c.closed {
		return
	}
	c.closed = true
	for i, end := range c.ends {
		other := c.ends[1-i]
		delete(end.conns, other.peer)
		end.after(0, func() { end.endpoint.Disconnected(end.m.clock(), other.peer) })
	}
}

const redialAfter = 200 * time.Millisecond

func (m *machine) newNode(peer wire.Peer) node {
	return node{daemon: m.newDaemon(peer), conns: map[wire.Peer]*conn{}, refusedUntil: map[apptree.HostName]time.Duration{}}
}

// drop closes a connection, which is dialled again after a pause.
func (from *node) drop(peer wire.Peer) {
	w := from.m.w
	if c := from.conns[peer]; c != nil {
		c.close()
		c.ends[0].refusedUntil[c.ends[1].m.name] = w.now + redialAfter
		w.after(redialAfter, func() { w.net.changed(w) })
	}
}

func (from *node) send(packets []wire.Packet) {
	w := from.m.w
	n := &w.net
	for _, packet := range packets {
		c := from.conns[packet.To]
		if c == nil {
			continue
		}
		side := slices.Index(c.ends[:], from)
		to, frame := c.ends[1-side], w.overTheWire(packet.Frame)
		if from.tamper != nil {
			tampered := frame
			from.tamper(&tampered)
			frame = tampered
		}
		far := from.m != to.m
		if !n.passes(from.m, to.m) || far && n.loss > 0 && w.chance(n.loss) {
			continue
		}
		for copies := 1; copies > 0; copies-- {
			at := w.now + w.brief()
			if far && n.delay > 0 {
				at += w.upTo(n.delay)
			}
			if far && to.m == n.lateTo {
				at += n.lateBy
			}
			if !far || !n.reorder {
				at = max(at, c.arrival[side])
			}
			c.arrival[side] = at
			to.after(at-w.now, func() {
				if !c.closed {
					to.deliver(from.peer, frame)
				}
			})
			if far && n.repeats > 0 && w.chance(n.repeats) {
				copies++
			}
		}
	}
}

func (w *world) overTheWire(frame wire.Frame) wire.Frame {
	w.meter.messages++
	if !w.plan.encode {
		return frame
	}
	data := wire.Encode(frame)
	w.meter.bytes += len(data)
	decoded, err := wire.Decode[wire.Frame](data)
	if err != nil {
		w.fail("a frame cannot be read back: %v", err)
	}
	return decoded
}

// meter counts what a run costs.
type meter struct {
	messages, bytes, writes int
	// deciding is the real time spent in the deciders' cores, in vast runs only.
	deciding time.Duration
}

// time counts the time until its result is called.
func (m *meter) time() func() {
	began := time.Now()
	return func() { m.deciding += time.Since(began) }
}

// exclude takes the simulator's own work out of that count.
func (m *meter) exclude() func() {
	began := time.Now()
	return func() { m.deciding -= time.Since(began) }
}
