package decider

import (
	"slices"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

func TestOnlyAnEpochThatIsNotRevokedIsGranted(t *testing.T) {
	r := newRig(t)
	want(t, "no epoch", r.askFor(0), 0)
	want(t, "the log's epoch", r.askFor(1), rigLease)
	r.decideLease(onH1(recovery.Revoke))
	want(t, "a revoked epoch", r.askFor(1), 0)
	want(t, "an epoch that it has not heard of", r.askFor(2), rigLease)
	r.decideLease(onH1(recovery.Expire))
	r.readmitH1()
	want(t, "an earlier epoch", r.askFor(1), 0)
}

func (r *rig) readmitH1() {
	r.decide(recovery.Entry{
		Hosts:     []recovery.HostView{{Name: "h1", State: aggregate.Up, Lease: recovery.LeaseView{Lapsed: 1, Cleared: 1}}},
		Processes: []recovery.Observation{{Name: "db", Host: "h1", Incarnation: 1, State: aggregate.Crashed, Gone: true}},
	})
	want(r.t, "epoch", r.planner.State().Hosts["h1"].Epoch, 2)
}

func TestLeasesAreGrantedOnlyWithinOneCluster(t *testing.T) {
	r := newRig(t)
	want(t, "to another cluster's monitor", r.ask(wire.Renew{Cluster: "other", Epoch: 1}), 0)
	for name := range r.others {
		r.says(name, func(view *wire.View) { view.Cluster = "other" })
	}
	want(t, "when the majority is in another cluster", r.askFor(1), 0)
	clear(r.disk)
	r.boot()
	want(t, "with an empty store", r.ask(wire.Renew{Epoch: 1}), 0)
}

func TestMonitorThatCountsFormerDecidersGetsNoLease(t *testing.T) {
	r := newRig(t)
	r.decide(recovery.Entry{Seat: &recovery.Seat{Host: "h4", Store: "h4"}})
	want(t, "counting the former", r.ask(wire.Renew{Cluster: r.cluster, Epoch: 1}), 0)
	want(t, "counting the present", r.askFor(1), rigLease)
}

func TestLongerLeaseIsGrantedOnlyOnceARestartWouldOutwaitIt(t *testing.T) {
	r := newRig(t)
	r.diskHangs = true
	r.redefineLease("10s")
	want(t, "while the write hangs", r.askFor(1), rigLease)
	r.diskHangs = false
	r.step()
	want(t, "afterwards", r.askFor(1), 10*rigLease)
}

// redefineLease takes one entry, so it needs no vote of the decider to be durable.
func (r *rig) redefineLease(length string) {
	r.redefine(`"1s"`, `"`+length+`"`)
	want(r.t, "lease", r.Timing().Lease().String(), length)
}

func TestRestartOutwaitsALongLeaseUntilItHasRunOut(t *testing.T) {
	long := (10 * rigLease).Outlast()
	for name, tc := range map[string]struct {
		meanwhile func(*rig)
		outwaits  time.Duration
	}{
		"just before": {func(r *rig) { r.run(long - 2*time.Second) }, long},
		"after":       {func(r *rig) { r.run(long + time.Second) }, rigLease.Outlast()},
		// A restarted decider does not know how long ago the lease was shortened.
		"twice": {func(r *rig) { r.run(time.Second); r.boot(); r.run(long - time.Second) }, long},
	} {
		r := newRig(t)
		r.redefineLease("10s")
		r.run(2 * long)
		r.redefineLease("1s")
		tc.meanwhile(r)
		r.boot()
		want(t, name, r.grantor.OverAt("h1")-r.clock, tc.outwaits)
	}
}

func TestLeaseIsCalledOverOnceTheLastGrantHasRunOut(t *testing.T) {
	r := newRig(t)
	r.askFor(1)
	r.decideLease(onH1(recovery.Revoke))
	r.run(rigLease.Outlast() - 1)
	want(t, "just before", r.announces(recovery.Expire), false)
	want(t, "next step", r.Deadline(), r.clock+1)
	r.run(1)
	want(t, "then", r.announced(recovery.Expire), onH1(recovery.Expire))
	r.decideLease(onH1(recovery.Expire))
	want(t, "once the log has it", r.announces(recovery.Expire), false)
}

// A decider that restarted without the revocation would grant the lease again.
func TestLeaseIsCalledOverOnlyOnceItsRevocationIsDurable(t *testing.T) {
	r := newRig(t)
	r.diskHangs = true
	r.decideLease(onH1(recovery.Revoke))
	want(t, "lease", r.planner.State().Hosts["h1"].Lease, recovery.Revoked)
	r.run(5 * time.Second)
	want(t, "while the write hangs", r.announces(recovery.Expire), false)
	r.diskHangs = false
	r.step()
	want(t, "afterwards", r.announces(recovery.Expire), true)
}

func TestSuspectedHostIsRevokedOnceItHasNotRenewedForALease(t *testing.T) {
	r := newRig(t)
	r.askFor(1)
	for name := range r.others {
		r.says(name, func(view *wire.View) {
			view.Hosts = map[apptree.HostName]aggregate.State{"h1": aggregate.Crashed, "h4": aggregate.Crashed}
		})
	}
	r.run(rigLease.Lease() - 1)
	r.wantEvents("just before")
	r.run(1)
	r.wantEvents("then, and not for a host without movable processes", onH1(recovery.Revoke))
}

func (r *rig) wantEvents(when string, events ...recovery.LeaseEvent) {
	r.t.Helper()
	if got := r.leaseEvents(); !slices.Equal(got, events) {
		r.t.Fatalf("%s: it would propose %+v, want %+v", when, got, events)
	}
}

func (r *rig) peerAnnounces(name apptree.HostName, events ...recovery.LeaseEvent) {
	r.says(name, func(view *wire.View) { view.Leases = events })
}

func TestLeaseExpiresOnAMajoritysWord(t *testing.T) {
	r := newRig(t)
	r.decideLease(onH1(recovery.Revoke))
	r.wantEvents("on one's word")
	r.peerAnnounces("h3", onH1(recovery.Expire))
	r.wantEvents("on two's word", onH1(recovery.Expire))
	r.peerAnnounces("h1", onH1(recovery.Expire))
	r.wantEvents("on three's word", onH1(recovery.Expire))
	r.decideLease(onH1(recovery.Expire))
	r.wantEvents("once the log has it", r.announced(recovery.CallFence))
}

func TestPeerSpeaksOnlyOfItsOwnCalls(t *testing.T) {
	r := newRig(t)
	revoke, call := onH1(recovery.Revoke), onH1(recovery.CallFence)
	revoke.By, call.By = "h3", "h3"
	r.peerAnnounces("h3", revoke)
	r.wantEvents("a peer's revocation")
	r.decideLease(onH1(recovery.Revoke), onH1(recovery.Expire))
	own := r.announced(recovery.CallFence)
	r.peerAnnounces("h3", call)
	r.wantEvents("a peer's call", own, call)
	call.By = "h4"
	r.peerAnnounces("h1", call)
	r.peerAnnounces("h3", call)
	r.wantEvents("a majority's word of another's call", own)
}

func TestHostMayLoseItsLeaseInTheEntryThatRemovesIt(t *testing.T) {
	r := newRig(t)
	r.decide(recovery.Entry{
		Hosts:    []recovery.HostView{{Name: "h4", State: aggregate.Up, Lease: recovery.LeaseView{Lapsed: 1}}},
		Commands: applying(`host.h4.address = "h4"`, ""),
	})
	want(t, "still known", r.Knows(wire.MonitorOn("h4")), false)
	want(t, "announcements", len(r.told.Leases), 0)
}
