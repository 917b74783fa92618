package hosts_test

import (
	"fmt"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/decider/hosts"
	"coppice/internal/testing/testdecider"
)

func TestUnheardIsReplacedAndNeverChanged(t *testing.T) {
	p := testdecider.Founded(t)
	m := p.Monitors
	first := m.Unheard()
	m.Heard("h1")
	testdecider.Want(t, "changed", m.Update(), true)
	testdecider.Want(t, "changed again", m.Update(), false)
	second := m.Unheard()
	m.Forget("h4")
	testdecider.Want(t, "hosts in each map", fmt.Sprint(len(first), len(second), len(m.Unheard())), "4 3 2")
}

func TestExcusedSilenceDoesNotCount(t *testing.T) {
	p := testdecider.Founded(t)
	m := p.Monitors
	timeout, _ := testdecider.Lease.HostTimeouts()
	m.Heard("h1")
	m.Excuse(time.Minute)
	p.Pass(time.Minute + timeout - 1)
	m.Tick()
	testdecider.Want(t, "heard just before", m.Hears("h1"), true)
	p.Pass(1)
	m.Tick()
	m.Update()
	testdecider.Want(t, "then", m.Unheard()["h1"], aggregate.Crashed)
}

func TestHostIsUpWhileAnyDeciderInReachHearsIt(t *testing.T) {
	p := testdecider.Founded(t)
	p.Monitors.Heard("h4")
	p.Monitors.Update()
	p.Suspect("h4")
	testdecider.Want(t, "heard only here", p.Combined.State("h4"), aggregate.Up)
	testdecider.Want(t, "by whom", fmt.Sprint(p.Combined.SuspectedBy("h4")), "[h1 h3]")
	p.Pass(testdecider.Lease.Lease())
	p.Monitors.Tick()
	p.Monitors.Update()
	p.Recount()
	testdecider.Want(t, "heard nowhere", fmt.Sprint(p.Combined.Suspected()), "[h4]")
	p.Combined.Forget("h4")
	testdecider.Want(t, "once it is removed", len(p.Combined.Suspected()), 0)
}

func TestCombinedIsWorkedOutOnlyAfterInvalidate(t *testing.T) {
	p := testdecider.Founded(t)
	c := hosts.NewCombined(p.Cluster, p.Voters)
	testdecider.Want(t, "before", len(c.Update()), 0)
	c.Invalidate()
	testdecider.Want(t, "after", fmt.Sprint(c.Update()), "[h1 h2 h3 h4]")
	c.Invalidate()
	testdecider.Want(t, "without a change", len(c.Update()), 0)
}
