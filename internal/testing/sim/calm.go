package sim

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// heal ends every fault.
func (w *world) heal() {
	w.logf("the faults end")
	w.stormy = false
	w.net.restore()
	clear(w.net.cuts)
	clear(w.brokenUntil)
	for _, m := range w.machines {
		for _, k := range []*disk{m.deciderDisk, m.monitorDisk} {
			k.full, k.slowBy, k.stall, k.trap = false, 0, 0, nil
		}
		m.cure()
		m.thaw()
		m.powerOn()
		m.after(0, m.startDecider)
		m.after(0, m.startMonitor)
	}
	w.net.changed(w)
}

// recoveryBound is how long everything may take to reach its goal once the
// faults end. The seconds are for what does not shrink with the lease: a
// watchdog, a fence call that nobody answers, and a change of deciders.
func (w *world) recoveryBound() time.Duration { return 20*w.plan.unit + 25*time.Second }

// lazyWrites is how soon a change that nothing waits for is on a sound disk.
const lazyWrites = 150 * time.Millisecond

// expectCalm requires everything to reach its goal, and then to write nothing.
func (w *world) expectCalm() {
	limit := w.now + w.recoveryBound()
	for calmSince := time.Duration(-1); ; {
		writes := w.meter.writes
		w.runFor(w.lease() / 2)
		why := w.whyNotCalm()
		switch {
		case why == "" && calmSince >= 0 && w.now-calmSince >= lazyWrites && w.meter.writes == writes:
			w.expectAgreement()
			return
		case why == "" && calmSince < 0:
			calmSince = w.now
			w.operator.retireStrays()
		case why != "":
			calmSince = -1
			w.operator.attend()
		default:
			why = "it goes on writing"
		}
		if w.now > limit {
			w.fail("%s after the faults ended, %s", w.recoveryBound(), why)
		}
	}
}

// whyNotCalm says what has not reached its goal.
func (w *world) whyNotCalm() string {
	planner := w.oracle.log.planner
	if planner == nil {
		return "nothing has been decided"
	}
	for _, d := range planner.Describe() {
		if !d.AsWanted && d.Node.Process != nil {
			return fmt.Sprintf("%s is %s: %s", d.Node.Name, d.State, d.Reason)
		}
	}
	state := planner.State()
	if state.Next != nil {
		return "a definition is still being applied"
	}
	for _, n := range planner.Definition().Nodes {
		record, p := state.Processes[n.Name], w.oracle.copies.running[n.Name]
		if record == nil {
			continue
		}
		if record.Paused {
			return fmt.Sprintf("%s is paused", n.Name)
		}
		if runs := p != nil && p.ready && !p.exited && !p.hung && p.id.Incarnation == record.Incarnation; runs != record.Live() || !runs && p != nil {
			return fmt.Sprintf("the log is wrong about %s", n.Name)
		}
	}
	for _, name := range planner.Definition().HostOrder {
		if host := state.Hosts[name]; host.State != aggregate.Up || host.Lease != recovery.Granted || w.byName[name].monitor == nil {
			return fmt.Sprintf("host %s is %s: %s", name, host.State, planner.HostReason(name))
		}
	}
	if !slices.ContainsFunc(state.Members, func(name apptree.HostName) bool { return w.byName[name].rules != recovery.NewestRules() }) &&
		planner.Rules() != recovery.NewestRules() {
		return "the newest rules are not switched on"
	}
	for _, name := range state.Members {
		d := w.byName[name].decider
		if d == nil || d.paused {
			return fmt.Sprintf("the decider on %s does not run", name)
		}
		if status := d.core.Status("").Status; !status.AsWanted || status.Index != state.Index || state.Deciders[name].State != aggregate.Up {
			return fmt.Sprintf("%s is at index %d of %d, and says %+v %v", d.peer, status.Index, state.Index, status.Deciders, status.Warnings)
		}
	}
	return ""
}

// expectAgreement compares whole states, whichever snapshots and replays led to them.
func (w *world) expectAgreement() {
	want := wire.Encode(w.oracle.log.planner.State())
	for _, name := range w.oracle.log.planner.State().Members {
		if d := w.byName[name].decider; !bytes.Equal(wire.Encode(d.core.Planner().State()), want) {
			w.fail("%s has another state than the log gives", d.peer)
		}
	}
}
