package cluster

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
)

// failing begins a definition for one host, whose processes exit at once while the file "broken" exists.
var failing = testcluster.Head(1, "h1") + `
[defaults]
command = [$APP, "-tick", "200ms", "-fail-while", "$DIR/broken"]
ready = "notify"
`

// At full length this has the default budget, which a minute uses up.
func TestCrashLoopsAreSpreadOutAndRecover(t *testing.T) {
	t.Parallel()
	const processes, spreadBy = 20, 6
	definition := failing + atLength("max_restarts = 1000\n", "")
	for i := range processes {
		definition += fmt.Sprintf("[process.p%d]\n", i)
	}
	c := prepare(t, testcluster.Options{Definition: definition})
	c.Files.Touch("broken")
	c.Launch()
	startsOf := func(l apptrace.Trace, i int) apptrace.Trace {
		return l.Name(fmt.Sprint("p", i)).Event(apptrace.Start)
	}
	c.Await("each has been tried many times", func() bool {
		l := c.Apps.Trace()
		for i := range processes {
			if len(startsOf(l, i)) <= spreadBy {
				return false
			}
		}
		return true
	})
	time.Sleep(atLength(0, time.Minute)) // the length of the outage
	c.Files.Remove("broken")
	time.Sleep(atLength(0, 5*time.Minute)) // the default of retry
	c.Settle()

	l := c.Apps.Trace()
	var gaps []time.Duration
	for i := range processes {
		starts := startsOf(l, i)
		// The second crash is followed by 100 ms, and each further one by twice as much, less jitter.
		for n, least := 2, 50*time.Millisecond; n < len(starts); n, least = n+1, min(2*least, 15*time.Second) {
			if gap := starts[n].Time - starts[n-1].Time; gap < least {
				t.Fatalf("%v came after %s, want at least %s", starts[n], gap, least)
			}
		}
		gaps = append(gaps, starts[spreadBy].Time-starts[spreadBy-1].Time)
	}
	// These back-offs are drawn from 0.8 to 1.6 s.
	if spread := slices.Max(gaps) - slices.Min(gaps); spread < 200*time.Millisecond {
		t.Errorf("all were tried again within %s of each other: %v", spread, gaps)
	}
	t.Logf("%d starts in all", len(l.Event(apptrace.Start)))
}

func TestLongestBackOffStartsOver(t *testing.T) {
	if !*full {
		t.Skip("it takes a minute or two; give -full")
	}
	t.Parallel()
	const longestAfter = 12 // crashes in a row
	c := start(t, failing+"[process.a]\nmax_restarts = 1000\n")
	c.Files.Touch("broken")
	c.Apps.Kill("a")
	for streak := 8; streak <= longestAfter; streak++ {
		c.Status.AwaitProcess("a", aggregate.Crashed, fmt.Sprintf("after %d crashes in a row", streak))
	}
	last := c.Apps.CopyOf("a")
	c.Files.Remove("broken")
	healthy := c.Apps.Replaced(last)
	if gap := healthy.Time - last.Time; gap < 15*time.Second {
		t.Fatalf("the longest back-off was %s", gap)
	}
	c.Settle()
	c.Apps.Undisturbed(apptrace.Now(), c.Definition.Processes["a"].StableAfter+time.Second)

	mark := apptrace.Now()
	gap := c.Apps.Crash("a").Time - mark
	if t.Logf("the back-off was %s, and is now %s", healthy.Time-last.Time, gap); gap > 5*time.Second {
		t.Error("the back-off has not started over")
	}
}
