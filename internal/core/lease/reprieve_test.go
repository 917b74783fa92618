package lease

import (
	"testing"
	"time"

	"coppice/internal/core/job"
)

func TestReprieveKeepsTheWatchdogFed(t *testing.T) {
	const end, reprieve = time.Minute, 15 * time.Second
	slow := GuardedJob{ID: job.ID{Name: "slow"}, Epoch: 1, Reprieve: reprieve}
	plain := GuardedJob{ID: job.ID{Name: "plain"}, Epoch: 1}
	for name, test := range map[string]struct {
		then func(*Guard)
		// fedUntil is the first moment at which it may not be fed.
		fedUntil time.Duration
	}{
		"for its length":                      {func(*Guard) {}, end + reprieve},
		"counted from the end, not the kill":  {func(g *Guard) { g.TakeExpired(end + time.Second) }, end + reprieve},
		"not for a job without one":           {func(g *Guard) { g.Protect(plain) }, end},
		"again once that one is gone":         {func(g *Guard) { g.Protect(plain); g.TakeExpired(end); g.Forget(plain.ID) }, end + reprieve},
		"no longer for a late renewal":        {func(g *Guard) { g.TakeExpired(end); g.Extend(Term{Epoch: 1, End: time.Hour}) }, end + reprieve},
		"no less for a new epoch":             {func(g *Guard) { g.TakeExpired(end); g.Extend(Term{Epoch: 2, End: time.Hour}) }, end + reprieve},
		"not if a new epoch hides the end":    {func(g *Guard) { g.Extend(Term{Epoch: 2, End: time.Hour}) }, 0},
		"nor once that has ended its lease":   {func(g *Guard) { g.Extend(Term{Epoch: 2, End: time.Hour}); g.TakeExpired(0) }, 0},
		"nor if the lease's end is not known": {func(g *Guard) { g.Extend(Term{Epoch: 1}) }, 0},
	} {
		var g Guard
		g.Extend(Term{Epoch: 1, End: end})
		g.Protect(slow)
		g.TakeExpired(0)
		test.then(&g)
		if before := test.fedUntil == 0 || g.MayFeed(test.fedUntil-1); !before || g.MayFeed(test.fedUntil) {
			t.Errorf("%s: the feeding does not end at %s", name, test.fedUntil)
		}
	}
}
