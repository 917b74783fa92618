package status_test

import (
	"slices"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/goals"
	"coppice/internal/core/decider/proposal"
	"coppice/internal/core/decider/status"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
	"coppice/recovery"
)

func read(p *testdecider.Parts, name apptree.Name) api.Response {
	turn := proposal.NewTurn(p.Clock, p.Cluster, p.Log, p.Voters)
	drafter := &proposal.Drafter{Clock: p.Clock, Cluster: p.Cluster, News: p.News}
	w := status.Writer{
		Cluster: p.Cluster, Voters: p.Voters, Turn: turn, Proposer: proposal.NewProposer(p.Cluster, p.Log, p.Links, p.Voters, turn, drafter),
		Processes: status.Processes{Rows: p.Rows, News: p.News, Monitors: p.Monitors},
		Hosts:     status.Hosts{Cluster: p.Cluster, Voters: p.Voters, Rows: p.Rows, Monitors: p.Monitors, Goals: goals.NewSender(p.Cluster, p.Links, p.Self, p.Rows)},
		Deciders:  status.Deciders{Cluster: p.Cluster, Peers: p.Peers, Voters: p.Voters, Combined: p.Combined},
	}
	return w.Status(name, p.Voters.OwnView(), int64(time.Hour))
}

// running returns a cluster in which all is well.
func running(t *testing.T) *testdecider.Parts {
	p := testdecider.Founded(t)
	p.Report("h1", func(r *wire.Report) { r.Processes = testdecider.DB(aggregate.Up) })
	p.Report("h3", nil)
	p.Apply(recovery.Entry{Processes: testdecider.DB(aggregate.Up), Rules: recovery.NewestRules()})
	s := read(p, "").Status
	testdecider.Want(t, "as wanted", s.AsWanted, true)
	testdecider.Want(t, "warnings", len(s.Warnings), 0)
	return p
}

func TestUnfoundedDeciderShowsItsFile(t *testing.T) {
	p := testdecider.Unfounded(t)
	s := read(p, "db").Status
	testdecider.Want(t, "process", s.Processes[0].Name, "db")
	testdecider.Want(t, "as wanted", s.AsWanted, false)
	testdecider.WantText(t, "warnings", s.Warnings, "waits for h1, h3")
	testdecider.Want(t, "an unknown name", read(p, "nonesuch").Error.Failure, api.NoSuchName)
}

func TestCrashThatTheLogLacksIsNotAsWantedAndShowsWithoutAQuorum(t *testing.T) {
	p := running(t)
	p.Report("h1", func(r *wire.Report) { r.Processes = testdecider.DB(aggregate.Crashed) })
	s := read(p, "").Status
	testdecider.Want(t, "as wanted", s.AsWanted, false)
	testdecider.Want(t, "state with a quorum", s.Processes[0].State, aggregate.Up)
	p.Lose("h1", "h3")
	s = read(p, "").Status
	testdecider.Want(t, "state without", s.Processes[0].State, aggregate.Crashed)
	testdecider.Want(t, "reason", s.Processes[0].Reason, "this waits for a quorum")
	testdecider.Want(t, "host", s.Hosts[0].Reason, "its monitor is not heard here")
	testdecider.Want(t, "decider", s.Deciders[0].Reason, "it is not heard")
}

func TestDaemonsComplaintsBecomeWarnings(t *testing.T) {
	p := running(t)
	p.Report("h3", func(r *wire.Report) { r.Monitor.Trouble, r.Monitor.FileDigest = "disk full", "other" })
	p.Hear("h1", func(v *wire.View) { v.KeysExpire, v.FileDigest = 2*24*60*60, "other" })
	for _, text := range []string{"monitor h3: disk full", "decider h1 expires on 1970-01-0", "monitor h3, decider h1: started with a file"} {
		testdecider.WantText(t, "warnings", read(p, "").Status.Warnings, text)
	}
}

func TestBrokenLinkIsNamed(t *testing.T) {
	p := running(t)
	p.Lose("h1")
	s := read(p, "").Status
	testdecider.Want(t, "links", slices.Equal(s.BrokenLinks, []api.Link{{From: "h2", To: "h1"}}), true)
	testdecider.Want(t, "state", s.Deciders[0].State, aggregate.Up)
	testdecider.Want(t, "reason", s.Deciders[0].Reason, "it is not heard here")
}
