package fscons

import (
	"fmt"
	"math"
	"strings"
	"testing"
)

func TestNewLogRefusesBadInput(t *testing.T) {
	self, founding := Config{Self: "a"}, Snapshot{Members: members("ab")}
	for _, tc := range []struct {
		cfg   Config
		saved Saved
		want  string
	}{
		{Config{}, Saved{}, "Self is empty"},
		{Config{Self: "a", MaxSuspicions: -2}, Saved{}, "MaxSuspicions is -2"},
		{Config{Self: "a", RoundPace: -1}, Saved{}, "negative"},
		{Config{Self: "a", Probation: -1}, Saved{}, "negative"},
		{self, Saved{Entries: []Entry{{Index: 1}}}, "names no members"},
		{self, Saved{Snapshot: founding, Entries: []Entry{{Index: 1, Value: Value{Members: members("aa")}}}}, "entry 1: member"},
		{self, Saved{Snapshot: founding, Vote: Vote{Index: 1, Round: 1, TS: 2, Estimate: &Value{}}}, "fits ts 2"},
		{self, Saved{Snapshot: Snapshot{Members: members("aa")}}, "listed twice"},
		{self, Saved{Snapshot: Snapshot{Index: 3}}, "names no members"},
		{self, Saved{Snapshot: founding, Entries: []Entry{{Index: 2}}}, "entry 2 follows entry 0"},
		{self, Saved{Snapshot: founding, Vote: Vote{Index: 2}}, "vote in instance 2"},
		{self, Saved{Snapshot: founding, Vote: Vote{Index: 1, Round: 1, TS: 1}}, "no estimate"},
	} {
		if _, err := NewLog(tc.cfg, tc.saved, 0); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("got %v, want an error with %q", err, tc.want)
		}
	}
}

func TestProposeRefusesBadMembers(t *testing.T) {
	c := newCluster(t, 0, "a", "")
	want(t, "repeated name", c.offer("a", "x", "a", "a"), false)
	want(t, "empty name", c.offer("a", "x", ""), false)
	c.wantIdle()
}

func TestMalformedMessagesAreDropped(t *testing.T) {
	c, good := newCluster(t, 0, "abc", ""), &Value{Proposer: "a"}
	for _, m := range []Message{
		{},
		{Kind: KindFailed + 1, Round: 1},
		{Kind: KindProposal, Round: 1},
		{Kind: KindFailed, Round: math.MaxUint64},
		{Kind: KindEstimate, Round: 2, TS: 1},
		{Kind: KindEstimate, Round: math.MaxUint64},
		{Kind: KindEstimate, Round: 2, TS: 2, Value: good},
		{Kind: KindEstimate, Round: 2, Value: &Value{}},
		{Kind: KindProposal, Value: good},
		{Kind: KindAck},
		{Kind: KindSnapshot},
		{Kind: KindSnapshot, Snapshot: &Snapshot{Index: 5, Members: members("aa")}},
		{Kind: KindDecision, Entries: []Entry{{Index: 1, Value: *good}, {Index: 3, Value: *good}}},
		{Kind: KindSnapshot, Snapshot: &Snapshot{Index: 5}},
		{Kind: KindDecision, Entries: []Entry{{Index: 1, Value: Value{Proposer: "a", Members: members("aa")}}}},
	} {
		// If the sender were believed to be ahead, it would be asked for entries.
		for _, m.Index = range []uint64{0, 9} {
			c.log("b").Receive(0, "a", m)
			c.wantIdle()
		}
	}
}

func TestMessagesFromNobodyAndFromItselfAreDropped(t *testing.T) {
	c := newCluster(t, 0, "abc", "")
	for _, from := range []Member{"", "b"} {
		c.log("b").Receive(0, from, Message{Kind: KindDecision, Entries: []Entry{{Index: 1, Value: Value{Proposer: "a"}}}})
		c.wantIdle()
	}
}

func TestStoredEntriesThatTheSnapshotCoversAreSkipped(t *testing.T) {
	saved := Saved{Snapshot: Snapshot{Index: 2, Members: members("ab")}, Entries: []Entry{{Index: 1}, {Index: 2}, {Index: 3}}}
	want(t, "index", startAlone(t, Config{Self: "a"}, saved).Index(), 3)
}

func TestBlankNodeHasNoCoordinatorAndTakesNoSnapshot(t *testing.T) {
	c := newCluster(t, 0, "a", "b")
	want(t, "coordinator", c.log("b").Coordinator(), "")
	c.compact("b")
	c.wantIdle()
}

func TestEstimateLastsUntilTheDecision(t *testing.T) {
	c := newCluster(t, 0, "abc", "")
	c.propose("a", "x")
	want(t, "before", c.log("a").HasEstimate(), true)
	c.settle()
	want(t, "after", c.log("a").HasEstimate(), false)
}

func TestStrangersAreBounded(t *testing.T) {
	l := newCluster(t, 0, "ab", "").log("a")
	l.Receive(0, "b", Message{Kind: KindStatus, Untrusted: true})
	for i := range 3 * maxStrangers {
		l.Receive(0, Member(fmt.Sprint("stranger", i)), Message{Kind: KindStatus})
	}
	want(t, "peers", len(l.peers), 1+maxStrangers)
	want(t, "b is remembered", l.untrusted("b"), true)
}
