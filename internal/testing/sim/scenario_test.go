package sim

import (
	"errors"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/api"
	"coppice/internal/core/decider"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// scenario runs a script on three hosts that are all deciders, once all is up.
// Process "pinned" is on h3, and "movable" prefers h2 to h3.
func scenario(t testing.TB, strategy apptree.Strategy, script func(w *world, h1, h2, h3 *machine)) {
	t.Helper()
	w := newWorld(1, nil)
	if err := w.catch(func() {
		w.build(plan{
			lease: time.Second, unit: time.Second, strategy: strategy, maxSuspicions: "5", combine: "majority", commit: apptree.CommitWeak,
			hosts: []hostPlan{{name: "h1"}, {name: "h2"}, {name: "h3"}}, deciders: []apptree.HostName{"h1", "h2", "h3"},
			nodes:  []*nodePlan{{name: "pinned", hosts: []apptree.HostName{"h3"}}, {name: "movable", hosts: []apptree.HostName{"h2", "h3"}}},
			gentle: true, compactAfter: 1024,
		})
		w.expectCalm()
		script(w, w.machines[0], w.machines[1], w.machines[2])
	}); err != nil {
		t.Fatal(err)
	}
}

func (w *world) require(holds bool, format string, args ...any) {
	if !holds {
		w.fail(format, args...)
	}
}

// As printed, DST1's and DST3's coordinator gives orders on its own.
func TestMend10NoOrderWithoutADecidedEntry(t *testing.T) {
	for _, strategy := range []apptree.Strategy{apptree.DST1, apptree.DST2, apptree.DST3} {
		scenario(t, strategy, func(w *world, h1, h2, h3 *machine) {
			// h1 hears everybody and is named by everybody, but no vote can be had for a while.
			h2.deciderDisk.slowBy, h3.deciderDisk.slowBy = w.lease()/3, w.lease()/3
			w.oracle.copies.running["pinned"].messy = false
			w.oracle.copies.running["pinned"].exit(false)
			w.runFor(w.lease() / 4)
			w.require(h1.decider.core.Status("").Status.Coordinator == "h1", "%s: h1 is not the coordinator", strategy)
			w.require(w.oracle.copies.running["pinned"] == nil, "%s: the process was restarted before anything was decided", strategy)
			w.heal()
			w.expectCalm()
			w.require(w.oracle.copies.running["pinned"].id.Incarnation == 2, "%s: the process was not restarted exactly once", strategy)
		})
	}
}

func TestWhoCoordinatesAfterTheFirstDeciderIsBack(t *testing.T) {
	for strategy, want := range map[apptree.Strategy]apptree.HostName{apptree.DST1: "h1", apptree.DST2: "h2", apptree.DST3: "h2"} {
		scenario(t, strategy, func(w *world, h1, _, h3 *machine) {
			h1.killDecider()
			w.runFor(w.lease())
			h1.startDecider()
			w.expectCalm()
			crashProcess(w, nil)
			w.expectCalm()
			w.require(w.oracle.log.proposer() == want, "%s: the last entry is from %s, want %s", strategy, w.oracle.log.proposer(), want)
			w.require(h3.decider.core.Status("").Status.Coordinator == want, "%s: status names another coordinator", strategy)
		})
	}
}

func TestCommandDoesNotOutliveItsOperatorsPatience(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, _, _, h3 *machine) {
		draft := w.plan.clone()
		draft.maxSuspicions = `"never"`
		w.operator.applyDraft(draft)
		w.expectCalm()
		w.cut(30*time.Second, w.routesOf(h3))
		h3.decider.take(func() {
			h3.decider.core.Submit(h3.clock(), recovery.Command{ID: "late", Verb: recovery.Stop, Name: "pinned"})
		})
		w.runFor(30 * time.Second)
		w.expectCalm()
		_, acted := w.oracle.log.planner.Receipt("late")
		w.require(!acted, "the command acted when the partition healed")
	})
}

func TestWatchdogThatDoesNotFireStartsNothing(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, _, h2, _ *machine) {
		draft := w.plan.clone()
		draft.hosts[1].watchdog = true
		w.operator.applyDraft(draft)
		w.expectCalm()
		w.oracle.copies.running["movable"].stuckUntil = w.now + 10*time.Second
		w.operator.submit(recovery.Command{Verb: recovery.Fence, Host: "h2"}, 1)
		for range 100 {
			h2.watchdog.firesAt = 1 // armed, and never due
			w.runFor(100 * time.Millisecond)
		}
		w.expectCalm()
		w.require(w.paths[WatchdogReset] == 0 && w.oracle.copies.running["movable"].id.Incarnation == 2, "the process was not replaced once it had died")
	})
}

func TestRescueAfterTheSurvivorMissedEntries(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, h1, h2, h3 *machine) {
		h1.killDecider()
		for range 3 {
			w.oracle.copies.running["pinned"].exit(false)
			w.oracle.copies.running["movable"].exit(false)
			w.runFor(5 * w.lease())
		}
		pinned, movable := w.oracle.copies.running["pinned"].id, w.oracle.copies.running["movable"].id
		for _, lost := range []*machine{h2, h3} {
			lost.killDecider()
			lost.deciderLost = true
		}
		w.operator.rescue(h1)
		w.expectCalm()
		w.require(w.oracle.copies.running["pinned"].id.Incarnation > pinned.Incarnation, "the incarnation of the pinned process went back")
		w.require(w.oracle.copies.running["movable"].id.Incarnation > movable.Incarnation, "the incarnation of the movable process went back")
	})
}

// A peer with a good certificate may still be broken, or of another version.
func FuzzDaemonsTakeAnyMessage(f *testing.F) {
	for _, m := range []wire.Message{
		{Report: &wire.Report{Host: "h2", Whole: true, Monitor: &wire.MonitorInfo{}, Verdicts: []wire.Verdict{{Name: "pinned", Check: 7}}}},
		{Renew: &wire.Renew{Epoch: 1}}, {View: &wire.View{}}, {Vector: &wire.Vector{Suspected: []apptree.HostName{"h9"}}},
		{Goals: &wire.Goals{Index: 1000, Whole: true}}, {Grant: &wire.Grant{Epoch: 1}}, {Behind: &wire.Behind{Boot: 9}},
	} {
		f.Add(wire.Encode(m))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := wire.Decode[wire.Message](data)
		if err != nil {
			return
		}
		scenario(t, apptree.DST3, func(w *world, h1, h2, _ *machine) {
			// What follows a lie is no promise's concern, so only a panic counts.
			defer func() {
				if r := recover(); r != nil {
					if _, isViolation := r.(violation); !isViolation {
						panic(r)
					}
				}
			}()
			for _, from := range []*node{&h2.monitor.node, &h2.decider.node} {
				from.tamper = func(frame *wire.Frame) { frame.Message = &m }
				w.runFor(w.lease() / 4)
				from.tamper = nil
			}
			crashProcess(w, h1)
			w.runFor(w.lease())
		})
	})
}

func TestFiveMinutesWithoutAQuorum(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, h1, h2, h3 *machine) {
		pinned := w.oracle.copies.running["pinned"]
		h1.killDecider()
		h2.killDecider()
		w.runFor(5 * time.Minute)
		w.require(w.oracle.copies.running["movable"] == nil, "the movable process runs without a lease")
		status := h3.decider.core.Status("").Status
		w.require(strings.Contains(status.Warnings[0], "no vote from h1, h2"), "the warning does not say who is missing: %s", status.Warnings[0])
		w.require(status.Hosts[1].Lease == api.LeaseNone, "the lease of h2 is %s", status.Hosts[1].Lease)
		w.heal()
		w.expectCalm()
		w.require(w.oracle.copies.running["pinned"] == pinned, "the pinned process was restarted")
	})
}

func TestEntryOfALaterReleaseStopsTheDecider(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, h1, _, _ *machine) {
		h1.killDecider()
		const key = "entry/00000000000000000001"
		entry, _ := wire.Decode[fscons.Entry](h1.deciderDisk.data[key])
		entry.Value.Data = wire.Encode(map[int]string{99: "new rules"})
		h1.deciderDisk.data[key] = wire.Encode(entry)
		_, err := decider.New(decider.Config{Self: "h1", File: w.def}, h1.deciderDisk.data, 0)
		w.require(errors.Is(err, wire.ErrNewer), "it starts with %v", err)
	})
}

// A decider that has shut itself down casts no vote, but costs no host its lease.
func TestMend8DeciderOnProbationGrantsLeases(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, h1, h2, h3 *machine) {
		h1.killDecider()
		h2.killDecider()
		w.oracle.copies.running["pinned"].exit(false) // something to decide
		onProbation := func() bool {
			return h3.decider != nil && strings.Contains(strings.Join(h3.decider.core.Status("").Status.Warnings, ""), "shut itself down")
		}
		for limit := w.now + 20*w.lease(); !onProbation(); w.runFor(w.lease() / 8) {
			w.require(w.now < limit, "h3 never shuts itself down")
		}
		granted := false
		h3.decider.tamper = func(frame *wire.Frame) {
			granted = granted || frame.Message != nil && frame.Message.Grant != nil && frame.Message.Grant.Duration > 0
		}
		w.runFor(w.lease())
		w.require(granted && onProbation(), "granted: %t, on probation: %t", granted, onProbation())
	})
}
