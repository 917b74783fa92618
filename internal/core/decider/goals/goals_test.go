package goals_test

import (
	"slices"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/decider/goals"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
	"coppice/recovery"
)

// reported returns a sender to which the monitor of h1 has reported, after change.
func reported(t *testing.T, change func(*wire.Report)) (*testdecider.Parts, *goals.Sender) {
	p := testdecider.Founded(t)
	s := goals.NewSender(p.Cluster, p.Links, p.Self, p.Rows)
	s.Connected("h1", 1)
	report := p.Report("h1", change)
	s.Reported("h1", &report)
	return p, s
}

func send(p *testdecider.Parts, s *goals.Sender) []wire.Message {
	s.HostChanged("h1")
	s.Send()
	return p.Sent(wire.MonitorOn("h1"))
}

func TestWholeGoalsComeOnceAndThenOnlyChanges(t *testing.T) {
	p, s := reported(t, nil)
	first := send(p, s)[0].Goals
	testdecider.Want(t, "whole", first.Whole, true)
	testdecider.Want(t, "definition for a monitor whose file is right", first.Source, "")
	testdecider.Want(t, "messages without a change", len(send(p, s)), 0)

	s.GoalChanged("h1", "db")
	next := send(p, s)[0].Goals
	testdecider.Want(t, "whole after a change", next.Whole, false)
	testdecider.Want(t, "changed goal", next.Goals[0].Name, "db")
	p.Apply(recovery.Entry{Leases: []recovery.LeaseEvent{{Step: recovery.Revoke, Host: "h1", Epoch: 1}}})
	testdecider.Want(t, "revoked", send(p, s)[0].Goals.Revoked, true)

	testdecider.Want(t, "has a monitor", s.StartOver("h1"), true)
	testdecider.Want(t, "whole on a new stream", send(p, s)[0].Goals.Whole, true)
}

func TestRestartedMonitorWaitsForTheLog(t *testing.T) {
	run := recovery.MonitorRun{Boot: testdecider.Run.Boot + 1, ID: 1}
	p, s := reported(t, func(r *wire.Report) { r.Run, r.Monitor.FileDigest = run, "other" })
	testdecider.Want(t, "messages before", len(send(p, s)), 0)
	p.Apply(recovery.Entry{Hosts: []recovery.HostView{{Name: "h1", State: aggregate.Up, Run: run}}})
	testdecider.Want(t, "definition", send(p, s)[0].Goals.Source, testdecider.Source)
}

func TestMonitorWhoseReportsAreDroppedIsToldOnceAndGetsNoGoals(t *testing.T) {
	for boot, change := range map[uint64]func(*wire.Report){
		testdecider.Run.Boot: func(r *wire.Report) { r.Run = recovery.MonitorRun{Boot: 1, ID: 1} },
		0:                    func(r *wire.Report) { r.Monitor.Cluster = "other" },
	} {
		p, s := reported(t, change)
		sent := slices.Concat(send(p, s), send(p, s))
		testdecider.Want(t, "messages", len(sent), 1)
		testdecider.Want(t, "notice", *sent[0].Behind, wire.Behind{Cluster: p.Cluster.ID(), Boot: boot})
	}
}
