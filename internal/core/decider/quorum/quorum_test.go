package quorum_test

import (
	"errors"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/fscons"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
	"coppice/recovery"
)

func TestOnlyADeciderOnItsKnownStoreVotes(t *testing.T) {
	for why, tc := range map[string]struct {
		change  func(*wire.View)
		opinion aggregate.State
	}{
		"about to join":  {func(v *wire.View) { v.Cluster = "" }, aggregate.Unknown},
		"store is empty": {func(v *wire.View) { v.Cluster, v.Store = "", "new" }, aggregate.Untrusted},
		"not the one":    {func(v *wire.View) { v.Store = "new" }, aggregate.Untrusted},
		"move its store": {func(v *wire.View) { v.Cluster = "other" }, aggregate.Untrusted},
	} {
		p := testdecider.Founded(t)
		p.Lose("h3")
		testdecider.Want(t, "quorum before", p.Voters.HasQuorum(), true)
		p.Hear("h1", tc.change)
		testdecider.Want(t, why+": opinion", p.Voters.Opinion("h1"), tc.opinion)
		testdecider.Want(t, why+": its view counts", p.Voters.ViewOf("h1"), nil)
		testdecider.Want(t, why+": quorum", p.Voters.HasQuorum(), false)
		testdecider.WantText(t, "reason", p.Peers.WhyNotAdmitted("h1"), why)
		testdecider.WantText(t, "why no quorum", p.Voters.WhyNoQuorum(), "no vote from h1, h3")
	}
}

func TestViewEndsWithItsRun(t *testing.T) {
	p := testdecider.Founded(t)
	p.Peers.Connected("h1", 1)
	p.Hear("h1", nil)
	testdecider.Want(t, "the same run has restarted", p.Peers.Connected("h1", 1), false)
	testdecider.Want(t, "admitted", p.Peers.Admitted("h1"), true)
	testdecider.Want(t, "another has", p.Peers.Connected("h1", 2), true)
	testdecider.Want(t, "admitted then", p.Peers.Admitted("h1"), false)
}

func TestRulesWaitForEveryDecider(t *testing.T) {
	p := testdecider.Founded(t)
	p.Hear("h3", func(v *wire.View) { v.Rules = 0 })
	testdecider.Want(t, "with one of the first release", p.Peers.RulesToSwitchOn(), 0)
	p.Hear("h3", nil)
	testdecider.Want(t, "once it is upgraded", p.Peers.RulesToSwitchOn(), recovery.NewestRules())
	p.Apply(recovery.Entry{Rules: recovery.NewestRules()})
	testdecider.Want(t, "once they are in force", p.Peers.RulesToSwitchOn(), 0)
}

func TestFoundingNeedsEveryFounderEmptyAndAgreed(t *testing.T) {
	p := testdecider.Unfounded(t)
	refused := func(why string) {
		t.Helper()
		_, _, ok := p.Founding.Found()
		testdecider.Want(t, why, ok, false)
		testdecider.WantText(t, "reason", p.Self.Abstains(), why)
	}
	p.Hear("h1", nil)
	refused("waits for h3")
	p.Hear("h3", func(v *wire.View) { v.FileDigest = "other" })
	refused("differs from that of h3")
	p.Hear("h3", func(v *wire.View) { v.Cluster = "c" })
	refused("the cluster exists")
	p.Hear("h3", func(v *wire.View) { v.Store = "new" })
	p.Founding.UnlistedCalled(p.Clock.Now(), "h9")
	refused("decider h9 calls")
	p.Pass(2 * time.Second)
	id, _, ok := p.Founding.Found()
	testdecider.Want(t, "founded", ok, true)
	testdecider.Want(t, "other stores give the same id", id == testdecider.Founded(t).Cluster.ID(), false)
}

func TestSoleFounderListensFirst(t *testing.T) {
	p := testdecider.Unfounded(t, `["h1", "h2", "h3"]`, `["h2"]`)
	until, _ := p.Founding.Deadline()
	p.Clock.Advance(until - 1)
	testdecider.WantText(t, "just before", p.Self.Abstains(), "listens")
	p.Pass(1)
	_, _, ok := p.Founding.Found()
	testdecider.Want(t, "founded then", ok, true)
}

func TestDeciderAbstainsOnAStoreThatFailsOrIsTheWrongOne(t *testing.T) {
	p := testdecider.Founded(t)
	foreign := func(v *wire.View) { v.Cluster = "other" }
	p.Hear("h1", foreign)
	testdecider.Want(t, "with a minority elsewhere", p.Self.Abstains(), "")
	p.Hear("h3", foreign)
	testdecider.Want(t, "with a majority elsewhere", p.Self.Abstains(), quorum.ForeignStore("h2"))

	p = testdecider.Founded(t)
	p.Store.Next(p.Clock.Now() + time.Second)
	p.Store.Done(p.Clock.Now(), errors.New("disk full"))
	testdecider.WantText(t, "with a full disk", p.Self.Abstains(), "disk full")
	testdecider.Want(t, "quorum", p.Voters.HasQuorum(), false)
}

func TestOneBrokenLinkDoesNotCountADeciderOut(t *testing.T) {
	p := testdecider.Founded(t)
	p.Lose("h1")
	testdecider.Want(t, "own opinion", p.Voters.Opinion("h1"), aggregate.Crashed)
	testdecider.Want(t, "can coordinate", p.Voters.CanCoordinate("h1"), true)
	p.Hear("h3", func(v *wire.View) { v.Deciders["h1"] = aggregate.Crashed })
	testdecider.Want(t, "once nobody hears it", p.Voters.State("h1"), aggregate.Crashed)
}

func TestSlowDiskCountsOnlyAgainstAMinority(t *testing.T) {
	p := testdecider.Founded(t)
	slow := func(v *wire.View) { v.Slow = true }
	p.Hear("h1", slow)
	testdecider.Want(t, "alone", p.Voters.CanCoordinate("h1"), false)
	p.Hear("h3", slow)
	testdecider.Want(t, "with another", p.Voters.CanCoordinate("h1"), true)
}

func admission(p *testdecider.Parts) *quorum.Admission {
	return quorum.NewAdmission(p.Cluster, p.Log, p.Links, p.Peers, p.Voters)
}

func TestUnknownStoreMayTeachButGetsNoRound(t *testing.T) {
	p := testdecider.Founded(t)
	a, next := admission(p), p.Log.Index()+1
	decision := fscons.Message{Kind: fscons.KindDecision, Index: next + 1, Entries: []fscons.Entry{{Index: next, Value: fscons.Value{Proposer: "h1"}}}}
	p.Hear("h1", func(v *wire.View) { v.Cluster = "other" })
	a.Receive("h1", decision)
	testdecider.Want(t, "index after another cluster's decision", p.Log.Index(), next-1)
	p.Hear("h1", func(v *wire.View) { v.Store = "new" })
	a.Receive("h1", decision)
	testdecider.Want(t, "index after this cluster's", p.Log.Index(), next)

	a.Send([]fscons.Envelope{{To: "h1", Message: fscons.Message{Kind: fscons.KindProposal}}, {To: "h1", Message: fscons.Message{Kind: fscons.KindFetch}}})
	sent := p.Sent(wire.DeciderOn("h1"))
	testdecider.Want(t, "messages", len(sent), 1)
	testdecider.Want(t, "kind", sent[0].Consensus.Kind, fscons.KindFetch)
	testdecider.Want(t, "missed", p.Links.Missed("h1"), true)
}

func TestKnownEmptyStoreIsWelcomedOnceOnEachStream(t *testing.T) {
	p := testdecider.Founded(t)
	a := admission(p)
	welcomes := func() []wire.Message {
		a.Welcome()
		return p.Sent(wire.DeciderOn("h1"))
	}
	p.Hear("h1", func(v *wire.View) { v.Cluster, v.Store = "", "new" })
	testdecider.Want(t, "to an unknown store", len(welcomes()), 0)
	p.Hear("h1", func(v *wire.View) { v.Cluster = "" })
	testdecider.Want(t, "to the known one", len(welcomes()), 1)
	testdecider.Want(t, "again", len(welcomes()), 0)
	a.ForgetWelcome("h1")
	welcome := welcomes()[0].Welcome

	empty := admission(testdecider.Unfounded(t))
	testdecider.Want(t, "another store accepts it", empty.Accepts(welcome), false)
	welcome.Store = "h2"
	testdecider.Want(t, "the store that it names does", empty.Accepts(welcome), true)
	testdecider.Want(t, "a decider that has joined does", a.Accepts(welcome), false)
}
