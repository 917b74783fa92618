package recovery

import (
	"strings"
	"testing"

	"coppice/aggregate"
)

func TestMovableProcessIsGoneOnlyWhenItsHostIsFenced(t *testing.T) {
	f := newFixture(t, `process = { movable = {}, pinned.host = "h1" }`)
	f.run("h1", "movable", "pinned")
	host := f.records.host("h1")
	f.leases.seeHost(HostView{Name: "h1", State: aggregate.Crashed})
	for _, c := range []struct {
		step  LeaseStep
		lease LeaseState
		stage Stage
	}{{Expire, Granted, Ready}, {Revoke, Revoked, Ended}, {Expire, Fenced, Gone}, {Revoke, Fenced, Gone}} {
		f.leases.step(LeaseEvent{Step: c.step, Host: "h1", Epoch: 1})
		equal(t, "lease", host.Lease, c.lease)
		equal(t, "stages", []Stage{f.process("movable").Stage, f.process("pinned").Stage}, []Stage{c.stage, Ready})
	}
	for cleared := range uint64(2) {
		f.leases.seeHost(HostView{Name: "h1", State: aggregate.Up, Lease: LeaseView{Lapsed: 1, Cleared: cleared}})
		f.leases.advance()
		equal(t, "epoch", host.Epoch, 1+cleared)
	}
}

func TestOnlyAnOperatorMayFenceAwayTheQuorum(t *testing.T) {
	f := fixtureOf(t, strings.Replace(threeHosts, `h1.address = "h1"`, `h1 = { address = "h1", fence.agent = "x" }`, 1)+shop)
	f.run("h1", "db")
	equal(t, "with all deciders", f.fencing.whyNotFence("h1"), "")
	f.records.decider("h3").State = aggregate.Crashed
	contains(t, f.fencing.whyNotFence("h1"), "quorum")
	f.leases.orderFence("h1")
	equal(t, "on an order", f.fencing.whyNotFence("h1"), "")
}
