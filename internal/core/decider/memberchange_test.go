package decider

import (
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/decider/proposal"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

var addH4 = recovery.Seat{Host: "h4", Store: "h4"}

// replacingH3 returns a decider whose cluster is about to add h4, and then to remove h3.
func replacingH3(t *testing.T) *harness {
	h := newHarness(t)
	h.redefine(`"h2", "h3"]`, `"h2", "h4"]`)
	return h
}

func (h *harness) nextChange() *recovery.Seat {
	return proposal.NewMemberChange(h.cluster, h.peers, h.voters).Next()
}

// wantedChange is nextChange as a value, for comparing.
func (h *harness) wantedChange() recovery.Seat {
	if change := h.nextChange(); change != nil {
		return *change
	}
	return recovery.Seat{}
}

func (h *harness) hearH4(cluster wire.ClusterID) {
	h.says("h4", func(view *wire.View) { view.Store, view.Cluster = "h4", cluster })
}

func TestDeciderIsAddedOnlyWhileItIsHeardWithAUsableStore(t *testing.T) {
	want(t, "with no change under way", newHarness(t).nextChange(), nil)
	h := replacingH3(t)
	want(t, "never heard", h.nextChange(), nil)
	h.peers.Heard("h4")
	want(t, "heard, but not yet of its store", h.nextChange(), nil)
	h.hearH4("other")
	want(t, "with another cluster's store", h.nextChange(), nil)
	h.hearH4("")
	want(t, "with an empty store", h.wantedChange(), addH4)
	h.fallSilent("h4")
	want(t, "heard no more", h.nextChange(), nil)
}

func TestDecidersChangeOnlyIfAMajorityOfTheNewSetVotes(t *testing.T) {
	h := replacingH3(t)
	h.hearH4("")
	h.fallSilent("h3")
	want(t, "with three of four", h.wantedChange(), addH4)
	h.says("h1", func(view *wire.View) { view.Abstains = "it is on probation" })
	want(t, "with two of four", h.nextChange(), nil)
}

func TestNextChangeWaitsUntilAMajorityHasOutlastedTheOldLeases(t *testing.T) {
	h := replacingH3(t)
	h.hearH4(h.cluster.ID())
	h.decide(recovery.Entry{Seat: &addH4})
	changedAt := h.Planner().State().SeatedAt
	for _, name := range []apptree.HostName{"h1", "h4"} {
		h.says(name, func(view *wire.View) { view.Settled = changedAt })
	}
	h.run(testLease.Outlast() - 1)
	want(t, "with two of four", h.nextChange(), nil)
	h.run(1)
	want(t, "with three of four", h.wantedChange(), recovery.Seat{Host: "h3", Remove: true})
	h.fallSilent("h3")
	want(t, "with the one to remove silent", h.wantedChange(), recovery.Seat{Host: "h3", Remove: true})
}

// A decider that restarted without the change would grant leases under the old set again.
func TestChangeOfDecidersSettlesOnlyOnceItIsDurable(t *testing.T) {
	h := replacingH3(t)
	h.diskHangs = true
	h.decide(recovery.Entry{Seat: &addH4})
	want(t, "deciders", len(h.Members()), 4)
	h.run(5 * time.Second)
	want(t, "while the write hangs", h.broadcast.LastView().Settled, 0)
	h.diskHangs = false
	h.step()
	want(t, "afterwards", h.broadcast.LastView().Settled, h.Planner().State().SeatedAt)
}
