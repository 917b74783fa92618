package sim

import (
	"errors"
	"maps"
	"slices"
	"time"

	"coppice/internal/core/decider"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

type deciderNode struct {
	node
	core *decider.Decider
	// applied is the index of the last entry that this run's planner took.
	applied uint64
	// asked is the request for a lease that the step under way answers.
	asked renewal
	// reached is what the oracle has seen in that step; lease and seatedAt are as of the last.
	reached  moment
	lease    time.Duration
	seatedAt uint64
	// holdsUp has it paused before the next frame that may decide an entry.
	holdsUp bool
}

func (d *deciderNode) receive(from wire.Peer, frame wire.Frame) {
	if d.holdsUp && d.mayDecide(frame.Message) {
		d.holdsUp = false
		d.outwaitSlack()
		d.take(func() { d.receive(from, frame) })
		return
	}
	if w := d.m.w; frame.Message != nil && frame.Message.Renew != nil {
		if w.isOutdated(*frame.Message.Renew) {
			renew := d.outdate(w.byName[from.Host()], *frame.Message.Renew)
			frame.Message = &wire.Message{Lamport: frame.Message.Lamport, Renew: &renew}
		}
		d.asked = d.classify(from.Host(), *frame.Message.Renew)
	}
	d.core.Receive(d.m.clock(), from, frame)
}

func (m *machine) startDecider() {
	w := m.w
	if m.decider != nil || !m.on || m.deciderLost || !slices.Contains(m.file.Cluster.Deciders, m.name) {
		return
	}
	d := &deciderNode{node: m.newNode(wire.DeciderOn(m.name))}
	core, err := decider.New(decider.Config{
		Self: m.name, File: m.file, Founders: m.file.Cluster.Deciders, Store: recovery.StoreID(m.deciderDisk.id),
		Boot: d.boot, Rules: m.rules, CompactAfter: w.plan.compactAfter,
	}, maps.Clone(m.deciderDisk.data), m.clock())
	if err != nil {
		w.fail("%s cannot start on its own store: %v", d.peer, err)
	}
	w.logf("%s starts at index %d", d.peer, core.Index())
	d.core, d.endpoint, d.dials, d.step, d.applied = core, core, core.Endpoints, d.stepCore, core.Index()
	m.decider, d.deliver = d, d.receive
	w.oracle.sawStore(d)
	d.take(func() {})
	w.net.changed(w)
}

func (m *machine) killDecider() {
	if m.decider != nil {
		m.w.logf("%s dies", m.decider.peer)
		m.decider.dead, m.decider = true, nil
		m.deciderDisk.interrupt()
		m.w.net.changed(m.w)
	}
}

func (d *deciderNode) stepCore() time.Duration {
	m, w := d.m, d.m.w
	out := d.core.Step(m.clock(), int64(w.now))
	if w.plan.vast {
		defer w.meter.exclude()()
	}
	w.hearLog(&d.daemon, out.Notes, out.Warnings)
	w.oracle.sawStep(d, out)
	d.ambush(out)
	if strike := m.onDecision; strike != nil && len(out.Applied) > 0 && w.stormy {
		m.onDecision = nil
		if strike(); d.dead {
			return 0
		}
	}
	d.send(out.Packets)
	if out.Redefined {
		w.net.changed(w)
	}
	m.deciderDisk.write(&d.daemon, out.Write, func(err error) { d.core.Stored(m.clock(), err) })
	for _, refusal := range out.Refusals {
		w.logf("%s refuses %s: %s", d.peer, refusal.Peer, refusal.Why)
		d.drop(refusal.Peer)
	}
	for _, order := range out.Fences {
		d.runAgent(order)
	}
	for _, answer := range out.Answers {
		w.logf("%s answers %s: index %d, error %v", d.peer, answer.ID, answer.Response.Index, answer.Response.Error)
	}
	switch {
	case errors.Is(out.Exit, decider.ErrForcedShutdown):
		w.paths.count(ForcedShutdown)
		w.logf("%s shuts itself down", d.peer)
		m.killDecider()
		m.after(w.upTo(w.lease()/4), m.startDecider)
	case out.Exit != nil:
		w.fail("%s exits: %v", d.peer, out.Exit)
	}
	return d.core.Deadline()
}

// runAgent cuts a host's power, unless the agent fails or its decider dies first.
func (d *deciderNode) runAgent(order decider.FenceOrder) {
	w := d.m.w
	w.logf("%s runs the fence agent of %s", d.peer, order.Host)
	call := w.oracle.fences.sawFence(d, order)
	takes := w.upTo(order.Fence.Timeout)
	w.oracle.fences.sawAgent(d, call, order.Host, takes)
	d.m.after(takes, func() {
		if d.dead {
			return
		}
		var err error
		if w.stormy && w.chance(50) {
			w.paths.count(FenceFailed)
			err = errors.New("the agent exited with code 1")
		}
		if err == nil || w.chance(30) {
			w.paths.count(PowerFenced)
			w.byName[order.Host].powerCycle("its fence agent", w.lease()/4+w.upTo(w.lease()))
		}
		call.succeeded = err == nil
		d.take(func() { d.core.Fenced(d.m.clock(), order, err) })
	})
}
