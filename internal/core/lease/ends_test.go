package lease

import (
	"testing"
	"time"

	"coppice/apptree"
)

var three = []apptree.HostName{"a", "b", "c"}

func TestGrantorOutwaitsEachHostsLastGrant(t *testing.T) {
	g := NewGrantor(0, second)
	g.Grant(time.Minute, "h1", second)
	for host, grantedAt := range map[apptree.HostName]time.Duration{"h1": time.Minute, "h2": 0} {
		if g.EndsAt(host) != grantedAt+time.Second || g.OverAt(host) != grantedAt+second.Outlast() {
			t.Errorf("granted at %s, the lease of %s ends at %s and is over at %s", grantedAt, host, g.EndsAt(host), g.OverAt(host))
		}
	}
}

func TestRefusalsAndGrantsOfNoEpochMakeNoLease(t *testing.T) {
	for epoch, length := range map[uint64]Timing{0: second, 1: 0} {
		var h Holder
		h.Begin(Term{Epoch: epoch})
		if h.Granted("a", three[:1], epoch, time.Minute, length); h.Term().End != 0 {
			t.Errorf("a grant of %s for epoch %d makes a lease", length.Lease(), epoch)
		}
	}
}

// A decider outwaits only what it granted as a member.
func TestGrantFromBeforeADeciderJoinedNeverCounts(t *testing.T) {
	var h Holder
	h.Begin(Term{Epoch: 1})
	h.Granted("c", three[:2], 1, time.Minute, second)
	if h.Granted("a", three, 1, time.Minute, second); h.Term().End != 0 {
		t.Errorf("the lease ends at %s, on one member's grant", h.Term().End)
	}
}

func TestLateGrantDoesNotTakeBackANewerOne(t *testing.T) {
	var h Holder
	h.Begin(Term{Epoch: 1})
	h.Granted("a", three, 1, time.Minute, second)
	h.Granted("a", three, 1, 0, second)
	if h.Granted("b", three, 1, time.Minute, second); h.Term().End != time.Minute+time.Second {
		t.Errorf("the lease ends at %s", h.Term().End)
	}
}

func TestOnlyAMajorityShortensTheTimeForStopping(t *testing.T) {
	var h Holder
	h.Begin(Term{Epoch: 1})
	for _, by := range three {
		h.Granted(by, three, 1, 0, 10*second)
	}
	for i, want := range []Timing{10 * second, second} {
		if h.Granted(three[i], three, 1, time.Second, second); h.Term().Length != want {
			t.Errorf("after %d short grants the length is %s", i+1, h.Term().Length.Lease())
		}
	}
}

func TestRoundsArePacedWhateverIsTolerated(t *testing.T) {
	for _, tolerated := range []int{-1, 0, 100} {
		if got := second.RoundPace(tolerated); got != time.Second/4 {
			t.Errorf("with %d tolerated rounds the pace is %s", tolerated, got)
		}
	}
}

func TestOnlyAGapOfMoreThanTwoBeatsIsAStall(t *testing.T) {
	beat := second.Beat()
	for gap, want := range map[time.Duration]time.Duration{0: 0, 2 * beat: 0, 5 * beat: 4 * beat} {
		if got := second.Stall(gap); got != want {
			t.Errorf("a gap of %s is a stall of %s, want %s", gap, got, want)
		}
	}
}
