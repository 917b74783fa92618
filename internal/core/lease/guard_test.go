package lease

import (
	"testing"

	"coppice/internal/core/job"
)

var api, db = job.ID{Name: "api", Incarnation: 1}, job.ID{Name: "db", Incarnation: 1}

// guarding returns a guard whose lease of epoch 2 ends at 100, and which has found its jobs in order.
func guarding(t *testing.T, jobs ...GuardedJob) *Guard {
	var g Guard
	g.Extend(Term{Epoch: 2, End: 100})
	for _, guarded := range jobs {
		g.Protect(guarded)
	}
	if expired := g.TakeExpired(0); len(expired) > 0 {
		t.Fatalf("%v have expired within their lease", expired)
	}
	return &g
}

func TestJobOfAnotherEpochIsExpiredAtOnceAndWithoutReprieve(t *testing.T) {
	late := guarding(t, GuardedJob{ID: db, Epoch: 2})
	late.Protect(GuardedJob{ID: api, Epoch: 1, Reprieve: 1000})
	overtaken := guarding(t, GuardedJob{ID: api, Epoch: 2, Reprieve: 1000})
	overtaken.Extend(Term{Epoch: 3, End: 200})
	epochless := guarding(t, GuardedJob{ID: api, Epoch: 2, Reprieve: 1000})
	epochless.Extend(Term{End: 200})
	epochless.Protect(GuardedJob{ID: api, Epoch: 1, Reprieve: 1000})
	for name, g := range map[string]*Guard{"late": late, "overtaken": overtaken, "epochless": epochless} {
		if g.MayFeed(1) {
			t.Errorf("%s: the watchdog is fed until the job has expired", name)
		}
		if expired := g.TakeExpired(1); len(expired) != 1 || expired[0].ID != api || g.MayFeed(1) {
			t.Errorf("%s: %v have expired, and feeding the watchdog is %t", name, expired, g.MayFeed(1))
		}
	}
}

func TestWatchdogIsFedUntilTheShortestReprieveEnds(t *testing.T) {
	g := guarding(t, GuardedJob{ID: api, Epoch: 2, Reprieve: 20}, GuardedJob{ID: db, Epoch: 2, Reprieve: 50})
	for _, when := range []string{"before they have expired", "once they have expired"} {
		if !g.MayFeed(119) || g.MayFeed(120) {
			t.Errorf("%s, the watchdog is not fed for just the reprieve", when)
		}
		g.TakeExpired(100)
	}
	g.Extend(Term{Epoch: 2, End: 500})
	if g.Forget(api); !g.MayFeed(149) || g.MayFeed(150) {
		t.Error("the other job's reprieve does not count from the end at which it expired")
	}
}

func TestGuardWakesOnlyForJobsThatAreNotExpired(t *testing.T) {
	g := guarding(t, GuardedJob{ID: api, Epoch: 2})
	if at, due := g.Deadline(); at != 100 || !due || g.Idle() {
		t.Errorf("with a job: deadline %s, due %t, idle %t", at, due, g.Idle())
	}
	g.TakeExpired(100)
	if _, due := g.Deadline(); due {
		t.Error("it has a deadline, though its only job has expired")
	}
	if g.Forget(api); !g.Idle() {
		t.Error("it is not idle without jobs")
	}
}
