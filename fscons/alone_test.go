package fscons

import (
	"fmt"
	"strings"
	"testing"
)

// In these tests one log runs alone, and the test speaks for its peers. That
// sets up orders of messages which a cluster reaches only by rare chance.
type alone struct{ *Log }

func startAlone(t *testing.T, cfg Config, saved Saved) alone {
	l, err := NewLog(cfg, saved, 0)
	if err != nil {
		t.Fatal(err)
	}
	return alone{l}
}

// founderAlone starts one of the founders. The first of them coordinates round 1.
func founderAlone(t *testing.T, self Member, founders string, maxSuspicions int) alone {
	cfg := Config{Self: self, MaxSuspicions: maxSuspicions, RoundPace: pace, Probation: probation}
	return startAlone(t, cfg, Saved{Snapshot: Snapshot{Members: members(founders)}})
}

func (l alone) hears(from string, m Message) {
	for _, peer := range members(from) {
		l.Receive(0, peer, m)
	}
}

func (l alone) suspects(peers string) {
	for _, peer := range members(peers) {
		l.Suspect(0, peer, true)
	}
}

// sentTo takes the output, and returns who gets a message of that kind.
func (l alone) sentTo(kind Kind) string {
	var to strings.Builder
	for _, e := range l.Output().Send {
		if e.Message.Kind == kind {
			to.WriteString(string(e.To))
		}
	}
	return to.String()
}

var ahead = Message{Kind: KindStatus, Index: 3}

func TestSuspectsAreAskedForEntriesLast(t *testing.T) {
	for suspects, first := range map[string]string{"": "b", "b": "c", "bcd": "b"} {
		l := founderAlone(t, "a", "abcde", 0)
		l.hears("ebcd", ahead)
		l.suspects(suspects)
		want(t, "asked at once", l.sentTo(KindFetch), "e")
		l.Tick(fetchPatience)
		want(t, "asked next, with the suspects "+suspects, l.sentTo(KindFetch)[:1], first)
	}
}

func TestSuspectedSourceIsNotWaitedFor(t *testing.T) {
	l := founderAlone(t, "a", "abc", 0)
	l.hears("bc", ahead)
	l.suspects("b")
	want(t, "asked", l.sentTo(KindFetch), "bc")
}

func TestSourceIsAskedAgainOnlyIfTheFetchCameToNothing(t *testing.T) {
	l := founderAlone(t, "a", "abc", 0)
	l.hears("bb", ahead)
	want(t, "asked", l.sentTo(KindFetch), "b")
	l.Reconnected(0, "b")
	want(t, "asked after the link was reset", l.sentTo(KindFetch), "b")
	l.hears("b", Message{Kind: KindStatus})
	l.hears("b", ahead)
	want(t, "asked after it lost its entries and got them back", l.sentTo(KindFetch), "b")
}

func TestOnlyATrustedPeerThatIsAheadMakesALogLag(t *testing.T) {
	l := founderAlone(t, "a", "abc", 0)
	l.hears("b", Message{Kind: KindStatus})
	want(t, "beside a peer at its index", l.Lagging(), false)
	l.hears("c", ahead)
	want(t, "behind a peer", l.Lagging(), true)
	l.suspects("c")
	want(t, "behind a suspect", l.Lagging(), false)
}

func TestEstimateForADecidedInstanceIsAnswered(t *testing.T) {
	l := startAlone(t, Config{Self: "a"}, Saved{Snapshot: Snapshot{Index: 3, Members: members("abc")}})
	l.hears("b", Message{Kind: KindEstimate, Round: 1})
	want(t, "told of the index", l.sentTo(KindStatus), "b")
}

func TestLateEstimateDoesNotUndoAnAck(t *testing.T) {
	l := founderAlone(t, "a", "abcde", 0)
	l.Propose(0, nil, nil)
	l.hears("b", Message{Kind: KindAck, Round: 1})
	l.hears("b", Message{Kind: KindEstimate, Round: 1})
	l.hears("c", Message{Kind: KindAck, Round: 1})
	want(t, "index", l.Index(), 1)
}

func TestOnlyAnEstimatesValueIsProposed(t *testing.T) {
	l := founderAlone(t, "b", "abc", 0)
	l.hears("a", Message{Kind: KindNack, Round: 2, TS: 1, Value: &Value{Proposer: "a"}})
	l.hears("c", Message{Kind: KindEstimate, Round: 2, Value: &Value{Proposer: "c"}})
	want(t, "proposer", l.Output().Vote.Estimate.Proposer, "c")
}

func TestAckIsNotFollowedByANack(t *testing.T) {
	l := founderAlone(t, "b", "abc", 0)
	l.hears("a", Message{Kind: KindProposal, Round: 1, Value: &Value{Proposer: "a"}})
	l.suspects("a")
	want(t, "nacked", l.sentTo(KindNack), "")
	want(t, "coordinator", l.Coordinator(), "b")
}

func TestStrangerIsNotSentTheProposal(t *testing.T) {
	l := founderAlone(t, "a", "abc", 0)
	l.Propose(0, nil, nil)
	l.Reconnected(0, "x")
	want(t, "proposed to", l.sentTo(KindProposal), "bc")
}

func TestRoundFailsOnceTheMinorityHasAnswered(t *testing.T) {
	for answer, self := range map[Kind]Member{KindAck: "a", KindEstimate: "b"} {
		l := founderAlone(t, self, "abcde", 0)
		l.Propose(0, nil, nil)
		l.hears("c", Message{Kind: answer, Round: uint64(self[0]-'a') + 1})
		l.suspects("abde")
		want(t, fmt.Sprint("shut down after an answer of kind ", answer), l.Output().ShutDown, true)
	}
}

func TestRoundThatLacksOnlyAMemberOnProbationFailsWithoutBlame(t *testing.T) {
	l := founderAlone(t, "a", "abc", 0)
	l.Propose(0, nil, nil)
	l.hears("b", Message{Kind: KindNack, Round: 1})
	l.hears("c", Message{Kind: KindStatus, Untrusted: true})
	want(t, "told of the failure", l.sentTo(KindFailed), "bc")
	want(t, "voting", l.Voting(), true)
}

func TestOnlyATrustedMemberCallsACoordinatorAwayFromALostRound(t *testing.T) {
	l := founderAlone(t, "a", "abcde", Never)
	l.Propose(0, nil, nil)
	l.hears("bcde", Message{Kind: KindNack, Round: 1})
	l.hears("e", Message{Kind: KindFailed, Round: 5})
	l.hears("bcde", Message{Kind: KindNack, Round: 6}) // too soon for a second failure
	l.suspects("b")
	l.hears("b", Message{Kind: KindCollect, Round: 12})
	want(t, "coordinator after a suspect's call", l.Coordinator(), "a")
	// Called on to round 10, it does follow b to round 12, and passes b over there.
	l.hears("d", Message{Kind: KindFailed, Round: 9, Untrusted: true})
	want(t, "coordinator after another's call", l.Coordinator(), "c")
}

func TestMemberBackFromProbationFollowsASuspectsRound(t *testing.T) {
	l := startAlone(t, Config{Self: "b", MaxSuspicions: Never, Probation: probation},
		Saved{Snapshot: Snapshot{Members: members("abc")}, Vote: Vote{Index: 1, Round: 3, Untrusted: true}})
	l.hears("a", Message{Kind: KindCollect, Round: 70})
	l.hears("c", Message{Kind: KindStatus, Untrusted: true})
	l.suspects("a")
	l.Tick(probation)
	if round := l.Output().Vote.Round; round <= 70 {
		t.Errorf("it is in round %d, which a has left behind", round)
	}
}

func TestLogThatShutDownDoesNothingMore(t *testing.T) {
	l := founderAlone(t, "a", "abc", 0)
	l.Propose(0, nil, nil)
	l.hears("bc", ahead)
	l.suspects("cb")
	want(t, "asked for entries", l.sentTo(KindFetch), "b")
	l.Suspect(0, "b", false)
	l.Tick(2 * probation)
	_, due := l.Deadline()
	want(t, "has a deadline", due, false)
	want(t, "voting", l.Voting(), false)
}
