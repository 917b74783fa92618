package sim

import (
	"slices"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// A decider may be told of a peer's slow disk in the very step in which it joins.
func TestJoiningBesideASlowDisk(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, h1, h2, h3 *machine) {
		h2.killDecider()
		h2.deciderDisk = newDisk(h2)
		h2.startDecider()
		w.runFor(w.lease() / 4)
		h2.decider.pause(w.lease() * 9 / 10)
		w.operator.submit(recovery.Command{Verb: recovery.Readmit, Host: "h2"}, 1)
		w.runFor(w.lease() / 50)
		h3.deciderDisk.slowBy = 3 * w.lease()
		crashProcess(w, h1)
		w.runFor(w.lease())
		w.require(h2.decider.core.Planner() != nil, "the decider has not joined")
		w.heal()
		w.expectCalm()
	})
}

// Only the re-admitted decider is left to tell the other of its re-admission.
func TestReadmittedDeciderOutlivesTheOnlyOneThatKnewOfIt(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, h1, h2, h3 *machine) {
		h2.killDecider()
		h2.deciderDisk = newDisk(h2)
		h2.startDecider()
		w.runFor(w.lease())
		knows := func(m *machine) bool {
			return string(m.decider.core.Planner().State().Deciders["h2"].Store) == h2.deciderDisk.id
		}
		w.operator.submit(recovery.Command{Verb: recovery.Readmit, Host: "h2"}, 1)
		for limit := w.now + w.lease(); !knows(h1) && !knows(h3); w.runFor(time.Microsecond) {
			w.require(w.now < limit, "it is never re-admitted")
		}
		first, other := h1, h3
		if knows(h3) {
			first, other = h3, h1
		}
		w.cut(3*w.lease(), both(first, other))
		first.decider.conns[wire.DeciderOn(other.name)].close()
		for limit := w.now + w.lease(); h2.decider.core.Planner() == nil; w.runFor(time.Microsecond) {
			w.require(w.now < limit, "it never joins")
		}
		first.killDecider()
		w.require(!knows(other), "the other has heard of it, so this shows nothing")
		w.runFor(2 * w.lease())
		quorum, why := other.decider.core.Quorum()
		w.require(quorum, "two sound deciders have no quorum: %s", why)
	})
}

// Two deciders that dial each other at once replace their first connection.
func TestNewDecidersFirstConnectionBreaks(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, h1, _, _ *machine) {
		draft := w.plan.clone()
		draft.hosts, draft.deciders = append(draft.hosts, hostPlan{name: "h4"}), []apptree.HostName{"h1", "h2", "h4"}
		w.operator.applyDraft(draft)
		joiner := wire.DeciderOn("h4")
		for limit := w.now + w.lease(); h1.decider.conns[joiner] == nil || !h1.decider.core.Knows(joiner); w.runFor(10 * time.Microsecond) {
			w.require(w.now < limit, "the new decider is never connected")
		}
		h1.decider.conns[joiner].close()
		w.net.changed(w)
		w.expectCalm()
		members := w.oracle.log.planner.State().Members
		w.require(slices.Equal(members, draft.deciders), "the deciders are %v", members)
	})
}

func TestNewDeciderThatIsNeverHeardEndsTheVote(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, _, _, _ *machine) {
		draft := w.plan.clone()
		draft.hosts, draft.deciders = append(draft.hosts, hostPlan{name: "h4"}), []apptree.HostName{"h1", "h2", "h4"}
		w.operator.applyDraft(draft)
		w.byName["h4"].powerOff("it was never set up")
		w.runFor(2 * w.lease())
		receipt, _ := w.oracle.log.planner.Receipt("command-1")
		w.require(strings.Contains(receipt.Refusal, "decider h4 is not heard"), "the answer is %+v", receipt)
	})
}

func TestEmptyStoreIsWelcomedOnce(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, h1, h2, h3 *machine) {
		h2.killDecider()
		h2.deciderDisk = newDisk(h2)
		h2.startDecider()
		w.runFor(w.lease() / 4)
		welcomes := map[uint64]bool{}
		h1.decider.tamper = func(frame *wire.Frame) {
			if frame.Message != nil && frame.Message.Welcome != nil {
				welcomes[frame.Number] = true
			}
		}
		// It hears nothing for a while, and so keeps changing its view.
		w.cut(w.lease()*9/10, []route{{h1, h2}, {h3, h2}})
		w.operator.submit(recovery.Command{Verb: recovery.Readmit, Host: "h2"}, 2)
		w.expectCalm()
		w.require(len(welcomes) == 1, "h1 sent it %d snapshots", len(welcomes))
	})
}

// The monitor's file lists its own decider, the definition in force does not yet,
// and the deciders that come with that definition do.
func TestNewHostKeepsItsLinkToItsOwnDecider(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, _, _, _ *machine) {
		draft := w.plan.clone()
		draft.hosts, draft.deciders = append(draft.hosts, hostPlan{name: "h4"}), []apptree.HostName{"h1", "h2", "h4"}
		w.operator.applyDraft(draft)
		h4 := w.byName["h4"]
		h4.killMonitor()
		for limit := w.now + w.lease(); h4.decider == nil || h4.decider.core.Planner() == nil; w.runFor(time.Millisecond) {
			w.require(w.now < limit, "the new decider does not join")
		}
		h4.startMonitor()
		w.expectCalm()
		w.runFor(2 * w.lease())
		broken := h4.decider.core.Status("").Status.BrokenLinks
		w.require(len(broken) == 0, "broken links: %v", broken)
	})
}

func TestReinstalledFirstDeciderFoundsNoSecondCluster(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, h1, _, _ *machine) {
		before := w.plan.clone()
		before.deciders = before.deciders[:1]
		file, err := apptree.Parse("old.toml", []byte(before.source()))
		w.require(err == nil, "%v", err)
		h1.killDecider()
		h1.deciderDisk, h1.file = newDisk(h1), file
		h1.startDecider()
		w.runFor(10 * w.lease())
		_, why := h1.decider.core.Quorum()
		w.require(h1.decider.core.Planner() == nil && strings.Contains(why, "the cluster may exist already"), "h1 says %q", why)
	})
}

func TestMonitorThatMissedEveryChangeOfDecidersNamesTheRemedy(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, _, h2, _ *machine) {
		advises := func() bool {
			return strings.Contains(strings.Join(h2.monitor.core.Status("").Status.Warnings, ""), "--rejoin")
		}
		w.require(!advises(), "it advises --rejoin with the right file")
		later := w.plan.clone()
		later.hosts, later.deciders = append(later.hosts, hostPlan{name: "h4"}), []apptree.HostName{"h4"}
		file, err := apptree.Parse("later.toml", []byte(later.source()))
		w.require(err == nil, "%v", err)
		h2.killMonitor()
		h2.file = file
		h2.startMonitor()
		w.require(advises(), "it does not advise --rejoin")
	})
}

func TestHostRemovedAndAddedWithinOneStepIsHeardAgain(t *testing.T) {
	scenario(t, apptree.DST2, func(w *world, _, _, h3 *machine) {
		without, with := w.plan.clone(), w.plan.clone()
		with.hosts = append(with.hosts, hostPlan{name: "h4"})
		with.nodes = append(with.nodes, &nodePlan{name: "added", hosts: []apptree.HostName{"h4"}})
		w.operator.applyDraft(with)
		w.expectCalm()
		// Its planner is held back until its disk has caught up, and then takes both at once.
		h3.deciderDisk.slowBy = w.lease() / 3
		for _, draft := range []*plan{without, with} {
			w.operator.applyDraft(draft)
			w.runFor(w.lease() / 20)
		}
		w.runFor(w.lease())
		w.heal()
		w.expectCalm()
		served := false
		h3.decider.tamper = func(frame *wire.Frame) {
			served = served || frame.Message != nil && frame.Message.Goals != nil
		}
		w.operator.submit(recovery.Command{Verb: recovery.Restart, Name: "added"}, 3)
		w.expectCalm()
		w.require(served, "h3 sends no goals to the monitor of h4")
	})
}
