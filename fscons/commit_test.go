package fscons

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

func TestCommitProposal(t *testing.T) {
	yes := func(c *Commit, letters string) {
		for _, m := range members(letters) {
			c.Vote(m, true, "")
		}
	}
	for _, tc := range []struct {
		name    string
		events  func(*Commit)
		awaited string
		want    Outcome
	}{
		{"all say yes", func(c *Commit) { yes(c, "cba") }, "", Outcome{Commit: true}},
		{"a repeated vote counts once", func(c *Commit) { yes(c, "aab") }, "c", Outcome{}},
		{"a stranger fills no gap", func(c *Commit) { yes(c, "abx") }, "c", Outcome{}},
		{"a no waits for the other causes", func(c *Commit) { c.Vote("b", false, "full") }, "ac", Outcome{}},
		{"strangers cannot abort", func(c *Commit) {
			c.Vote("x", false, "full")
			c.Suspect("y", true)
			yes(c, "abc")
		}, "", Outcome{Commit: true}},
		{"an abort names every cause", func(c *Commit) {
			c.Vote("c", false, "no user")
			c.Suspect("b", true)
			c.Vote("a", false, "no program")
		}, "", Outcome{Refusals: []Refusal{{"a", "no program"}, {"c", "no user"}}, Suspects: members("b")}},
		{"a no replaces a yes and is final", func(c *Commit) {
			yes(c, "abc")
			c.Vote("b", false, "full")
			yes(c, "b")
		}, "", Outcome{Refusals: []Refusal{{"b", "full"}}}},
		{"a suspect's vote counts", func(c *Commit) {
			c.Suspect("a", true)
			yes(c, "abc")
			c.Suspect("b", true)
		}, "", Outcome{Commit: true}},
		{"one trusted again is awaited", func(c *Commit) {
			c.Suspect("c", true)
			c.Suspect("c", false)
			yes(c, "ab")
		}, "c", Outcome{}},
		{"a late vote changes no proposal", func(c *Commit) {
			yes(c, "ab")
			c.Suspect("c", true)
			c.Proposal()
			yes(c, "c")
		}, "", Outcome{Suspects: members("c")}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			c := NewCommit(Weak, members("cabc"))
			tc.events(c)
			got, ok := c.Proposal()
			if ok != (tc.awaited == "") || !reflect.DeepEqual(got, tc.want) || !slices.Equal(c.awaited(), members(tc.awaited)) {
				t.Fatalf("got %+v, %v, awaiting %v; want %+v, awaiting %q", got, ok, c.awaited(), tc.want, tc.awaited)
			}
		})
	}
}

func TestCommitWithoutParticipantsCommits(t *testing.T) {
	got, ok := NewCommit(Forced, nil).Proposal()
	want(t, "commit proposed", ok && got.Commit, true)
}

// As printed, a and b miss the crashed c's ack and shut down too.
func TestMend9CrashedParticipantTakesNobodyWithIt(t *testing.T) {
	for _, m := range members("ab") {
		c := NewCommit(Forced, members("abc"))
		c.Vote("a", true, "")
		c.Vote("b", true, "")
		c.Suspect("c", true)
		got, ok := c.Proposal()
		want(t, fmt.Sprint(m, " is shut down"), c.ShutDown(), false)
		want(t, "abort proposed", ok && !got.Commit, true)
		want(t, "nacks", fmt.Sprint(Forced.Nacks(got)), "[c]")
	}
}

func TestNackShutsDownInTheForcedFormOnly(t *testing.T) {
	for form, down := range map[CommitForm]bool{Weak: false, Forced: true} {
		c := NewCommit(form, members("a"))
		c.Vote("a", true, "")
		c.Nacked()
		_, proposes := c.Proposal()
		want(t, "shut down", c.ShutDown(), down)
		want(t, "proposes", proposes, !down)
		want(t, "sends nacks", len(form.Nacks(Outcome{Suspects: members("b")})) > 0, down)
	}
}

// Three members of a log collect the votes of other participants, in any order
// and with crashes and wrong suspicions. The cluster checks that they agree.
func TestRandomCommits(t *testing.T) {
	seen := map[string]int{}
	for seed := range uint64(500) {
		r := rand.New(rand.NewPCG(seed, 9))
		form, participants := CommitForm(r.IntN(2)), members("vwxyz")[:1+r.IntN(5)]
		refuses, crashed, slow := map[Member]bool{}, map[Member]bool{}, map[Member]bool{}
		for _, p := range participants {
			refuses[p], crashed[p], slow[p] = r.IntN(8) == 0, r.IntN(12) == 0, r.IntN(5) == 0
		}
		c := newCluster(t, Never, "abc", "")
		var events []func()
		for _, m := range c.names {
			commit := NewCommit(form, participants)
			then := func(event func()) {
				events = append(events, func() {
					event()
					if o, ok := commit.Proposal(); ok && c.log(m).Index() == 0 {
						data, _ := json.Marshal(map[Member]Outcome{m: o})
						c.offer(m, string(data))
					}
					if commit.ShutDown() {
						t.Fatalf("seed %d: %s shut down without a nack", seed, m)
					}
				})
			}
			for _, p := range participants {
				if !crashed[p] {
					then(func() { commit.Vote(p, !refuses[p], "from "+string(p)) })
				}
				if crashed[p] || slow[p] {
					then(func() { commit.Suspect(p, true) })
				}
			}
		}
		for _, i := range r.Perm(len(events)) {
			events[i]()
		}
		c.settle()

		var decided map[Member]Outcome
		if len(c.decided) != 1 || json.Unmarshal(c.decided[0].Value.Data, &decided) != nil {
			t.Fatalf("seed %d: decided %+v, want one outcome", seed, c.decided)
		}
		o := decided[c.decided[0].Value.Proposer]
		for _, p := range participants {
			refused := slices.Contains(o.Refusals, Refusal{p, "from " + string(p)})
			missed := slices.Contains(o.Suspects, p)
			receiver := NewCommit(form, participants)
			if slices.Contains(form.Nacks(o), p) {
				receiver.Nacked()
			}
			switch {
			case o.Commit && (refuses[p] || crashed[p]):
				t.Fatalf("seed %d: commit without a yes from %s", seed, p)
			case refused != (refuses[p] && !missed), missed && !crashed[p] && !slow[p]:
				t.Fatalf("seed %d: %+v is wrong about %s", seed, o, p)
			case receiver.ShutDown() != (missed && form == Forced):
				t.Fatalf("seed %d: after %+v in form %d, %s shut down: %v", seed, o, form, p, receiver.ShutDown())
			case missed && !crashed[p]:
				seen[fmt.Sprint("wrong suspicion in form ", form)]++
			case refused:
				seen["refusal"]++
			case o.Commit:
				seen["commit"]++
			}
		}
		if !o.Commit && len(o.Refusals)+len(o.Suspects) == 0 {
			t.Fatalf("seed %d: an abort without a cause", seed)
		}
	}
	want(t, fmt.Sprint("kinds of outcome in ", seen), len(seen), 4)
}

func TestCommitKeepsNothingOfStrangers(t *testing.T) {
	c := NewCommit(Weak, members("a"))
	c.Vote("x", false, "no")
	c.Suspect("y", true)
	want(t, "ballots", len(c.ballots), 1)
}
