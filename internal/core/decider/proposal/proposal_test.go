package proposal_test

import (
	"fmt"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/commands"
	"coppice/internal/core/decider/leasing"
	"coppice/internal/core/decider/proposal"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
	"coppice/recovery"
)

func founded(t *testing.T, strategy string) *testdecider.Parts {
	return testdecider.Founded(t, "lease =", fmt.Sprintf("strategy = %q, lease =", strategy))
}

func newDrafter(p *testdecider.Parts) *proposal.Drafter {
	grants := leasing.NewGrants(p.Clock, p.Cluster, p.Store, p.Self, testdecider.Lease)
	grants.Start()
	return &proposal.Drafter{
		Clock: p.Clock, Cluster: p.Cluster, Log: p.Log, Peers: p.Peers, Voters: p.Voters, News: p.News,
		Checks:       reports.NewChecks(p.Clock, p.Cluster, p.Rows, p.Combined),
		Vectors:      proposal.NewVectors(p.Cluster, p.Links, p.Voters, p.Combined, p.News),
		Expiry:       leasing.NewExpiry(p.Clock, p.Cluster, p.Store, p.Voters, p.Combined, grants, nil),
		Commands:     commands.NewQueue(p.Clock, p.Cluster, p.Links, p.Peers, p.Voters, p.Rows),
		Ballot:       proposal.NewBallot(p.Clock, p.Cluster, p.Peers, p.Rows, p.News),
		MemberChange: proposal.NewMemberChange(p.Cluster, p.Peers, p.Voters),
	}
}

func TestDraftWaitsForTheHostsAndIsDueOnlyWhileTheLogLacksSomething(t *testing.T) {
	p := testdecider.Founded(t)
	d := newDrafter(p)
	p.Report("h1", func(r *wire.Report) { r.Processes = testdecider.DB(aggregate.Up) })
	_, due := d.Draft(true)
	testdecider.Want(t, "due before h3 has reported", due, false)
	p.Report("h3", nil)
	entry, due := d.Draft(true)
	testdecider.Want(t, "due afterwards", due, true)
	testdecider.Want(t, "observations", len(entry.Processes), 1)
	p.Apply(entry)
	_, due = d.Draft(true)
	testdecider.Want(t, "due once the log has it", due, false)
}

func TestMinoritySaysNothingOfProcesses(t *testing.T) {
	p := testdecider.Founded(t)
	p.Report("h1", func(r *wire.Report) { r.Processes = testdecider.DB(aggregate.Crashed) })
	p.Lose("h1", "h3")
	entry, due := newDrafter(p).Draft(true)
	testdecider.Want(t, "due, so that it shuts itself down", due, true)
	testdecider.Want(t, "observations and hosts", len(entry.Processes)+len(entry.Hosts), 0)
}

func TestOthersProposeOnceTheCoordinatorHasHadItsTime(t *testing.T) {
	for strategy, patience := range map[string]time.Duration{"dst2": time.Second, "dst3": 4 * time.Second} {
		p := founded(t, strategy)
		proposer := proposal.NewProposer(p.Cluster, p.Log, p.Links, p.Voters, proposal.NewTurn(p.Clock, p.Cluster, p.Log, p.Voters), newDrafter(p))
		p.Report("h1", nil)
		p.Report("h3", nil)
		testdecider.Want(t, "at once", proposer.Propose(0, false) != nil, false)
		testdecider.Want(t, "at rest", proposer.AtRest(), false)
		p.Pass(patience - 1)
		testdecider.Want(t, "just before", proposer.Propose(0, false) != nil, false)
		p.Pass(1)
		testdecider.Want(t, "while it exits", proposer.Propose(0, true) != nil, false)
		testdecider.Want(t, "then", proposer.Propose(0, false) != nil, true)
		testdecider.Want(t, "while that is undecided", proposer.Propose(0, false) != nil, false)
	}
}

func TestUnderDST1AMajorityNamesTheCoordinatorAndItsSuccessorStepsIn(t *testing.T) {
	p := founded(t, "dst1")
	turn := proposal.NewTurn(p.Clock, p.Cluster, p.Log, p.Voters)
	testdecider.Want(t, "named by one", turn.Coordinator(), "")
	nameH1 := func(v *wire.View) { v.Nominee = "h1" }
	p.Hear("h3", nameH1)
	testdecider.Want(t, "named by two", turn.Coordinator(), "h1")
	testdecider.Want(t, "our turn", turn.IsOurs(), false)
	p.Hear("h1", func(v *wire.View) { v.Nominee, v.Slow = "h1", true })
	testdecider.Want(t, "still named by two", turn.Coordinator(), "h1")
	testdecider.Want(t, "our turn once its disk is slow", turn.IsOurs(), true)
}

func TestUnderDST3ACrashInAnyCountedVectorWins(t *testing.T) {
	p := founded(t, "dst3")
	v := newDrafter(p).Vectors
	v.Receive("h3", &wire.Vector{Suspected: []apptree.HostName{"h4"}, Processes: testdecider.DB(aggregate.Crashed)})
	testdecider.Want(t, "merged", v.Merge(testdecider.DB(aggregate.Up))[0].State, aggregate.Crashed)
	testdecider.Want(t, "host", p.News.HostState("h4"), aggregate.Crashed)
	p.Hear("h3", func(view *wire.View) { clear(view.Deciders) })
	testdecider.Want(t, "once its sender hears no majority", v.Merge(testdecider.DB(aggregate.Up))[0].State, aggregate.Up)
	testdecider.Want(t, "host then", p.News.HostState("h4"), aggregate.Unknown)
	testdecider.Want(t, "times that the same vector was sent", len(p.Sent(wire.DeciderOn("h1"))), 1)
	v.SendAgain()
	v.Merge(testdecider.DB(aggregate.Up))
	testdecider.Want(t, "sent again", len(p.Sent(wire.DeciderOn("h1"))), 1)
}

func TestBallotCountsOnlyVotesOnThisDefinition(t *testing.T) {
	for refusal, explained := range map[string]string{"": "", "no such user": "host h1 refuses: no such user"} {
		p := testdecider.Founded(t)
		ballot := newDrafter(p).Ballot
		p.Define(`command = "db"`, `command = "db2"`)
		index := p.Cluster.State().Next.Index
		p.Report("h3", func(r *wire.Report) { r.Monitor.Vote.Index = index })
		p.Report("h1", func(r *wire.Report) { r.Monitor.Vote = wire.Vote{Index: index - 1, Refusal: refusal} })
		testdecider.Want(t, "with an old vote", ballot.Outcome(), nil)
		p.Report("h1", func(r *wire.Report) { r.Monitor.Vote = wire.Vote{Index: index, Refusal: refusal} })
		testdecider.Want(t, "refusal", ballot.Outcome().Refusal, explained)
	}
}

func TestNewDeciderGetsTimeToConnectBeforeTheVoteFails(t *testing.T) {
	p := testdecider.Founded(t)
	ballot := newDrafter(p).Ballot
	p.Define(`"h2", "h3"]`, `"h2", "h4"]`)
	next := p.Cluster.State().Next
	for _, host := range next.Voters {
		p.Report(host, func(r *wire.Report) { r.Monitor.Vote.Index = next.Index })
	}
	p.Lose("h4")
	testdecider.Want(t, "at first", ballot.Outcome(), nil)
	p.Pass(testdecider.Lease.Lease())
	testdecider.WantText(t, "later", ballot.Outcome().Refusal, "decider h4 is not heard")
}

func TestMemberChangeWaitsForAMajorityToSettleTheLast(t *testing.T) {
	p := testdecider.Founded(t)
	change := newDrafter(p).MemberChange
	p.Redefine(`"h2", "h3"]`, `"h2", "h4"]`)
	p.Hear("h4", nil)
	testdecider.Want(t, "first", *change.Next(), recovery.Seat{Host: "h4", Store: "h4"})
	p.Apply(recovery.Entry{Seat: change.Next()})
	for _, name := range p.Cluster.Others() {
		testdecider.Want(t, "before "+string(name)+" has settled", change.Next(), nil)
		p.Hear(name, func(v *wire.View) { v.Settled = p.Log.Index() })
	}
	testdecider.Want(t, "second", *change.Next(), recovery.Seat{Host: "h3", Remove: true})
}
