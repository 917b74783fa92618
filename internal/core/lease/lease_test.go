package lease

import (
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
)

const second = Timing(time.Second)

func TestTimeoutsFitTogether(t *testing.T) {
	for length := 100 * time.Millisecond; length <= 10*time.Minute; length += length / 7 {
		timing := Timing(length)
		hostFirst, hostLongest := timing.HostTimeouts()
		// The slowest holder's lease and margin, by the fastest grantor's clock.
		slowest := float64(length+timing.KillMargin()) * (1 + 1.0/DriftDivisor)
		for promise, holds := range map[string]bool{
			"a grantor outlasts a holder under drift":           float64(timing.Outlast())+1 >= slowest,
			"a monitor may be away for half a lease":            timing.Beat()+length/2 < length-timing.Grace(),
			"and is not suspected for that":                     timing.Beat()+length/2 < hostFirst,
			"suspicion does not delay a failover":               hostLongest <= length,
			"one tolerated round outlasts a lease":              timing.RoundPace(1) > length,
			"five tolerated rounds outlast a lease":             5*timing.RoundPace(5) > length,
			"a connection outlasts a lost heartbeat":            timing.Silence() > 2*timing.Beat(),
			"a daemon that steps at each beat has not stalled":  timing.Stall(timing.Beat()) == 0,
			"up to a lease of 10 s, the margins are below 0.3s": length > 10*time.Second || timing.Outlast()-length < 300*time.Millisecond,
		} {
			if !holds {
				t.Errorf("with a lease of %s it is not so that %s", length, promise)
			}
		}
	}
}

func TestLeaseEndsWithTheMajoritysOldestGrant(t *testing.T) {
	deciders := []apptree.HostName{"a", "b", "c"}
	var h Holder
	h.Begin(Term{Epoch: 4})
	for _, step := range []struct {
		by          apptree.HostName
		epoch       uint64
		sentAt, end time.Duration
	}{
		{"a", 4, 10 * time.Second, 0},
		{"stranger", 4, 10 * time.Second, 0},
		{"b", 3, 10 * time.Second, 0},
		{"b", 4, 8 * time.Second, 9 * time.Second},
		{"a", 4, 20 * time.Second, 9 * time.Second},
		{"c", 4, 12 * time.Second, 13 * time.Second},
		{"c", 4, 1 * time.Second, 13 * time.Second},
	} {
		if h.Granted(step.by, deciders, step.epoch, step.sentAt, second); h.Term().End != step.end {
			t.Fatalf("after %+v the lease ends at %s", step, h.Term().End)
		}
	}
}

func TestGrantorCountsItsStartAsAGrant(t *testing.T) {
	g := NewGrantor(time.Minute, 10*second)
	g.Grant(time.Minute+time.Second, "h1", second)
	for _, host := range []apptree.HostName{"h1", "h2"} {
		if got, want := g.OverAt(host), time.Minute+(10*second).Outlast(); got != want {
			t.Errorf("the lease of %s is over at %s, want %s", host, got, want)
		}
	}
}

func TestGuardKillsAtTheEndAndStarvesTheWatchdogUntilAllIsGone(t *testing.T) {
	var g Guard
	guarded := GuardedJob{ID: job.ID{Name: "api", Incarnation: 1}, Epoch: 2}
	g.Extend(Term{Epoch: 2, End: 100})
	g.Protect(guarded)
	if len(g.TakeExpired(99)) != 0 || !g.MayFeed(99) || g.MayFeed(100) {
		t.Fatal("the guard does not go by the lease's end")
	}
	if len(g.TakeExpired(100)) != 1 || len(g.TakeExpired(101)) != 0 {
		t.Fatal("the job does not expire exactly once")
	}
	if g.Extend(Term{Epoch: 2, End: 200}); g.MayFeed(102) {
		t.Fatal("a late renewal feeds the watchdog while an expired job lives")
	}
	if g.Forget(guarded.ID); !g.MayFeed(1000) {
		t.Fatal("the watchdog starves though nothing movable remains")
	}
}

func TestShorteningTheLeaseNeverEndsIt(t *testing.T) {
	deciders := []apptree.HostName{"a"}
	var h Holder
	h.Begin(Term{Epoch: 1})
	h.Granted("a", deciders, 1, 0, 10*second)
	for now := second.Beat(); now < 20*time.Second; now += second.Beat() {
		if now >= h.Term().Stop() {
			t.Fatalf("at %s the processes must stop, though every renewal was granted", now)
		}
		h.Granted("a", deciders, 1, now, second)
	}
}
