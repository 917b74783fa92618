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
	h := newHarness(t)
	want(t, "no epoch", h.askFor(0), 0)
	want(t, "the log's epoch", h.askFor(1), testLease)
	h.decideLease(onH1(recovery.Revoke))
	want(t, "a revoked epoch", h.askFor(1), 0)
	want(t, "an epoch that it has not heard of", h.askFor(2), testLease)
	h.decideLease(onH1(recovery.Expire))
	h.readmitH1()
	want(t, "an earlier epoch", h.askFor(1), 0)
}

func (h *harness) readmitH1() {
	h.decide(recovery.Entry{
		Hosts:     []recovery.HostView{{Name: "h1", State: aggregate.Up, Lease: recovery.LeaseView{Lapsed: 1, Cleared: 1}}},
		Processes: []recovery.Observation{{Name: "db", Host: "h1", Incarnation: 1, State: aggregate.Crashed, Gone: true}},
	})
	want(h.t, "epoch", h.Planner().State().Hosts["h1"].Epoch, 2)
}

func TestLeasesAreGrantedOnlyWithinOneCluster(t *testing.T) {
	h := newHarness(t)
	want(t, "to another cluster's monitor", h.ask(wire.Renew{Cluster: "other", Epoch: 1}), 0)
	for name := range h.others {
		h.says(name, func(view *wire.View) { view.Cluster = "other" })
	}
	want(t, "when the majority is in another cluster", h.askFor(1), 0)
	clear(h.disk)
	h.boot()
	want(t, "with an empty store", h.ask(wire.Renew{Epoch: 1}), 0)
}

func TestMonitorThatCountsFormerDecidersGetsNoLease(t *testing.T) {
	h := newHarness(t)
	h.decide(recovery.Entry{Seat: &recovery.Seat{Host: "h4", Store: "h4"}})
	want(t, "counting the former", h.ask(wire.Renew{Cluster: h.cluster.ID(), Epoch: 1}), 0)
	want(t, "counting the present", h.askFor(1), testLease)
}

func TestLongerLeaseIsGrantedOnlyOnceARestartWouldOutwaitIt(t *testing.T) {
	h := newHarness(t)
	h.diskHangs = true
	h.redefineLease("10s")
	want(t, "while the write hangs", h.askFor(1), testLease)
	h.diskHangs = false
	h.step()
	want(t, "afterwards", h.askFor(1), 10*testLease)
}

// redefineLease takes one entry, so it needs no vote of the decider to be durable.
func (h *harness) redefineLease(length string) {
	h.redefine(`"1s"`, `"`+length+`"`)
	want(h.t, "lease", h.Timing().Lease().String(), length)
}

func TestRestartOutwaitsALongLeaseUntilItHasRunOut(t *testing.T) {
	long := (10 * testLease).Outlast()
	for name, tc := range map[string]struct {
		meanwhile func(*harness)
		outwaits  time.Duration
	}{
		"just before": {func(h *harness) { h.run(long - 2*time.Second) }, long},
		"after":       {func(h *harness) { h.run(long + time.Second) }, testLease.Outlast()},
		// A restarted decider does not know how long ago the lease was shortened.
		"twice": {func(h *harness) { h.run(time.Second); h.boot(); h.run(long - time.Second) }, long},
	} {
		h := newHarness(t)
		h.redefineLease("10s")
		h.run(2 * long)
		h.redefineLease("1s")
		tc.meanwhile(h)
		h.boot()
		want(t, name, h.grants.OverAt("h1")-h.now, tc.outwaits)
	}
}

func TestLeaseIsCalledOverOnceTheLastGrantHasRunOut(t *testing.T) {
	h := newHarness(t)
	h.askFor(1)
	h.decideLease(onH1(recovery.Revoke))
	h.run(testLease.Outlast() - 1)
	want(t, "just before", h.announces(recovery.Expire), false)
	want(t, "next step", h.Deadline(), h.now+1)
	h.run(1)
	want(t, "then", h.announced(recovery.Expire), onH1(recovery.Expire))
	h.decideLease(onH1(recovery.Expire))
	want(t, "once the log has it", h.announces(recovery.Expire), false)
}

// A decider that restarted without the revocation would grant the lease again.
func TestLeaseIsCalledOverOnlyOnceItsRevocationIsDurable(t *testing.T) {
	h := newHarness(t)
	h.diskHangs = true
	h.decideLease(onH1(recovery.Revoke))
	want(t, "lease", h.Planner().State().Hosts["h1"].Lease, recovery.Revoked)
	h.run(5 * time.Second)
	want(t, "while the write hangs", h.announces(recovery.Expire), false)
	h.diskHangs = false
	h.step()
	want(t, "afterwards", h.announces(recovery.Expire), true)
}

func TestSuspectedHostIsRevokedOnceItHasNotRenewedForALease(t *testing.T) {
	h := newHarness(t)
	h.askFor(1)
	for name := range h.others {
		h.says(name, func(view *wire.View) {
			view.Hosts = map[apptree.HostName]aggregate.State{"h1": aggregate.Crashed, "h4": aggregate.Crashed}
		})
	}
	h.run(testLease.Lease() - 1)
	h.wantEvents("just before")
	h.run(1)
	h.wantEvents("then, and not for a host without movable processes", onH1(recovery.Revoke))
}

func (h *harness) wantEvents(when string, events ...recovery.LeaseEvent) {
	h.t.Helper()
	if got := h.expiry.Events(); !slices.Equal(got, events) {
		h.t.Fatalf("%s: it would propose %+v, want %+v", when, got, events)
	}
}

func (h *harness) peerAnnounces(name apptree.HostName, events ...recovery.LeaseEvent) {
	h.says(name, func(view *wire.View) { view.Leases = events })
}

func TestLeaseExpiresOnAMajoritysWord(t *testing.T) {
	h := newHarness(t)
	h.decideLease(onH1(recovery.Revoke))
	h.wantEvents("on one's word")
	h.peerAnnounces("h3", onH1(recovery.Expire))
	h.wantEvents("on two's word", onH1(recovery.Expire))
	h.peerAnnounces("h1", onH1(recovery.Expire))
	h.wantEvents("on three's word", onH1(recovery.Expire))
	h.decideLease(onH1(recovery.Expire))
	h.wantEvents("once the log has it", h.announced(recovery.CallFence))
}

func TestPeerSpeaksOnlyOfItsOwnCalls(t *testing.T) {
	h := newHarness(t)
	revoke, call := onH1(recovery.Revoke), onH1(recovery.CallFence)
	revoke.By, call.By = "h3", "h3"
	h.peerAnnounces("h3", revoke)
	h.wantEvents("a peer's revocation")
	h.decideLease(onH1(recovery.Revoke), onH1(recovery.Expire))
	own := h.announced(recovery.CallFence)
	h.peerAnnounces("h3", call)
	h.wantEvents("a peer's call", own, call)
	call.By = "h4"
	h.peerAnnounces("h1", call)
	h.peerAnnounces("h3", call)
	h.wantEvents("a majority's word of another's call", own)
}

func TestHostMayLoseItsLeaseInTheEntryThatRemovesIt(t *testing.T) {
	h := newHarness(t)
	h.decide(recovery.Entry{
		Hosts:    []recovery.HostView{{Name: "h4", State: aggregate.Up, Lease: recovery.LeaseView{Lapsed: 1}}},
		Commands: applying(`host.h4.address = "h4"`, ""),
	})
	want(t, "still known", h.Knows(wire.MonitorOn("h4")), false)
	want(t, "announcements", len(h.broadcast.LastView().Leases), 0)
}
