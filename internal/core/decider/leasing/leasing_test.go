package leasing_test

import (
	"slices"
	"testing"
	"time"

	"coppice/internal/core/decider/leasing"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
	"coppice/recovery"
)

func newGrants(p *testdecider.Parts) *leasing.Grants {
	grants := leasing.NewGrants(p.Clock, p.Cluster, p.Store, p.Self, testdecider.Lease)
	grants.Start()
	return grants
}

func ask(p *testdecider.Parts, grants *leasing.Grants) time.Duration {
	grants.Update()
	return grants.Renew("h1", wire.Renew{Cluster: p.Cluster.ID(), Epoch: 1}).Duration
}

func onH1(step recovery.LeaseStep) []recovery.LeaseEvent {
	return []recovery.LeaseEvent{{Step: step, Host: "h1", Epoch: 1}}
}

func TestNoGrantIsLongerThanTheStoreSays(t *testing.T) {
	p := testdecider.Founded(t)
	grants := newGrants(p)
	p.Redefine(`"1s"`, `"10s"`)
	testdecider.Want(t, "before the write", ask(p, grants), time.Second)
	p.Write()
	testdecider.Want(t, "after it", ask(p, grants), 10*time.Second)
	testdecider.Want(t, "end", grants.EndsAt("h1"), p.Clock.Now()+10*time.Second)

	p.Redefine()
	grants.Shortened()
	p.Pass((10 * testdecider.Lease).Outlast())
	testdecider.Want(t, "once it is shortened", ask(p, grants), time.Second)
	testdecider.Want(t, "longest while a long grant may be out", grants.Longest(), 10*testdecider.Lease)
	p.Pass(1)
	grants.Update()
	testdecider.Want(t, "longest afterwards", grants.Longest(), testdecider.Lease)
}

func TestExpiryNeedsADurableRevocationAndTheLastGrantsEnd(t *testing.T) {
	p := testdecider.Founded(t)
	grants := newGrants(p)
	expiry := leasing.NewExpiry(p.Clock, p.Cluster, p.Store, p.Voters, p.Combined, grants, leasing.NewFenceCalls(p.Clock, p.Cluster, p.Voters, 1))
	announces := func() bool {
		expiry.Update(p.Cluster.Planner().Unsettled())
		return slices.Equal(expiry.Announcements(), onH1(recovery.Expire))
	}
	p.Apply(recovery.Entry{Leases: onH1(recovery.Revoke)})
	expiry.LeaseChanged("h1")
	p.Write()
	testdecider.Want(t, "while a grant may run", announces(), false)
	over, _ := expiry.Deadline()
	testdecider.Want(t, "deadline", over, grants.OverAt("h1"))
	p.Clock.Advance(over)
	testdecider.Want(t, "then", announces(), true)

	p.Apply(recovery.Entry{})
	expiry.LeaseChanged("h1")
	testdecider.Want(t, "while the store lags", announces(), false)
}

// askingToFence returns calls that have just asked to run the agent of h1.
func askingToFence(t *testing.T) (*testdecider.Parts, *leasing.FenceCalls, recovery.LeaseEvent) {
	p := testdecider.Founded(t)
	calls := leasing.NewFenceCalls(p.Clock, p.Cluster, p.Voters, 1)
	p.Apply(recovery.Entry{Leases: slices.Concat(onH1(recovery.Revoke), onH1(recovery.Expire))})
	calls.Update(p.Cluster.Planner().Unsettled())
	returned, _ := calls.Deadline()
	p.Clock.Advance(returned)
	calls.Update(p.Cluster.Planner().Unsettled())
	request, _ := calls.Announcement("h1")
	testdecider.Want(t, "step", request.Step, recovery.CallFence)
	return p, calls, request
}

func TestAgentRunsOnlyOnAFreshRequest(t *testing.T) {
	for delay, runs := range map[time.Duration]int{recovery.FenceSlack - 1: 1, recovery.FenceSlack: 0} {
		p, calls, request := askingToFence(t)
		p.Pass(delay)
		p.Apply(recovery.Entry{Leases: []recovery.LeaseEvent{request}})
		testdecider.Want(t, "runs", len(calls.Update(p.Cluster.Planner().Unsettled())), runs)
		testdecider.Want(t, "runs again", len(calls.Update(p.Cluster.Planner().Unsettled())), 0)
	}
}

func TestHostIsFencedByItsOwnDeciderOnlyIfThereIsNoOther(t *testing.T) {
	p := testdecider.Founded(t)
	calls := leasing.NewFenceCalls(p.Clock, p.Cluster, p.Voters, 1)
	testdecider.Want(t, "first", calls.Fencer("h2", 0), "h1")
	testdecider.Want(t, "after a failure", calls.Fencer("h2", 1), "h3")
	p.Lose("h1", "h3")
	testdecider.Want(t, "alone", calls.Fencer("h2", 0), "h2")
}

func TestChangeSettlesOnceItIsDurableAndTheOldGrantsAreOver(t *testing.T) {
	for _, writeFirst := range []bool{true, false} {
		p := testdecider.Founded(t)
		settling := leasing.NewSettling(p.Clock, p.Cluster, p.Store, newGrants(p))
		p.Apply(recovery.Entry{Seat: &recovery.Seat{Host: "h4", Store: "h4"}})
		settling.Update()
		first, second := p.Write, func() { p.Pass(testdecider.Lease.Outlast()) }
		if !writeFirst {
			first, second = second, first
		}
		first()
		settling.Update()
		testdecider.Want(t, "with one of the two", settling.Settled(), 0)
		second()
		settling.Update()
		testdecider.Want(t, "with both", settling.Settled(), p.Log.Index())
	}
}
