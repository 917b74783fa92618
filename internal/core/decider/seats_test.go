package decider

import (
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

var addH4 = recovery.Seat{Host: "h4", Store: "h4"}

// replacingH3 returns a decider whose cluster is about to add h4, and then to remove h3.
func replacingH3(t *testing.T) *rig {
	r := newRig(t)
	r.redefine(`"h2", "h3"]`, `"h2", "h4"]`)
	return r
}

func (r *rig) nextSeat() recovery.Seat {
	if seat := r.seat(); seat != nil {
		return *seat
	}
	return recovery.Seat{}
}

func (r *rig) hearH4(cluster wire.ClusterID) {
	r.says("h4", func(view *wire.View) { view.Store, view.Cluster = "h4", cluster })
}

func TestDeciderIsAddedOnlyWhileItIsHeardWithAUsableStore(t *testing.T) {
	want(t, "with no change under way", newRig(t).seat(), nil)
	r := replacingH3(t)
	want(t, "never heard", r.seat(), nil)
	r.peers.Heard(r.clock, "h4")
	want(t, "heard, but not yet of its store", r.seat(), nil)
	r.hearH4("other")
	want(t, "with another cluster's store", r.seat(), nil)
	r.hearH4("")
	want(t, "with an empty store", r.nextSeat(), addH4)
	r.fallSilent("h4")
	want(t, "heard no more", r.seat(), nil)
}

func TestDecidersChangeOnlyIfAMajorityOfTheNewSetVotes(t *testing.T) {
	r := replacingH3(t)
	r.hearH4("")
	r.fallSilent("h3")
	want(t, "with three of four", r.nextSeat(), addH4)
	r.says("h1", func(view *wire.View) { view.Abstains = "it is on probation" })
	want(t, "with two of four", r.seat(), nil)
}

func TestNextChangeWaitsUntilAMajorityHasOutlastedTheOldLeases(t *testing.T) {
	r := replacingH3(t)
	r.hearH4(r.cluster)
	r.decide(recovery.Entry{Seat: &addH4})
	seatedAt := r.planner.State().SeatedAt
	for _, name := range []apptree.HostName{"h1", "h4"} {
		r.says(name, func(view *wire.View) { view.Settled = seatedAt })
	}
	r.run(rigLease.Outlast() - 1)
	want(t, "with two of four", r.seat(), nil)
	r.run(1)
	want(t, "with three of four", r.nextSeat(), recovery.Seat{Host: "h3", Remove: true})
	r.fallSilent("h3")
	want(t, "with the one to remove silent", r.nextSeat(), recovery.Seat{Host: "h3", Remove: true})
}

// A decider that restarted without the change would grant leases under the old set again.
func TestChangeOfDecidersSettlesOnlyOnceItIsDurable(t *testing.T) {
	r := replacingH3(t)
	r.diskHangs = true
	r.decide(recovery.Entry{Seat: &addH4})
	want(t, "deciders", len(r.Members()), 4)
	r.run(5 * time.Second)
	want(t, "while the write hangs", r.told.Settled, 0)
	r.diskHangs = false
	r.step()
	want(t, "afterwards", r.told.Settled, r.planner.State().SeatedAt)
}
