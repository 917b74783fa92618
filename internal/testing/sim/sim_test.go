package sim

import (
	"bytes"
	"flag"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

const usualSeeds, shortSeeds, racedSeeds = 400, 60, 10

var (
	from     = flag.Uint64("from", 0, "the first seed")
	seeds    = flag.Uint64("seeds", usualSeeds, "how many seeds to run")
	timeline = flag.Int("timeline", 150, "how many of its last lines a failed seed's timeline shows")
	failures = flag.Int64("failures", 1, "stop after so many seeds have failed")
	until    = flag.String("until", "", "count only the failures that match this expression")
)

func TestSeeds(t *testing.T) {
	count := *seeds
	if testing.Short() && count == usualSeeds {
		count = shortSeeds
	}
	// A run has one goroutine, so the race detector only makes it ten times slower.
	// A few seeds side by side are enough to show that runs share nothing.
	if hasRaceDetector() && count > racedSeeds {
		output, err := runSeeds(t, rebuild(t),
			"-test.v", fmt.Sprint("-from=", *from), fmt.Sprint("-seeds=", count),
			fmt.Sprint("-timeline=", *timeline), fmt.Sprint("-failures=", *failures), "-until="+*until,
		)
		if t.Log(output); err != nil {
			t.Fatal(err)
		}
		count = racedSeeds
	}
	defer debug.SetGCPercent(debug.SetGCPercent(2000))
	var (
		counts  = regexp.MustCompile(*until)
		next    atomic.Uint64
		failed  atomic.Int64
		mu      sync.Mutex
		reached = Paths{}
		workers sync.WaitGroup
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < count && failed.Load() < *failures; i = next.Add(1) - 1 {
				paths, err := runSeed(*from+i, nil)
				if err != nil && counts.MatchString(err.Error()) {
					failed.Add(1)
					t.Error(describeFailure(*from+i, err))
				}
				mu.Lock()
				for path := range paths {
					reached[path]++
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	for _, path := range allPaths {
		t.Logf("%6d seeds: %s", reached[path], path)
		// A replay of a few seeds cannot be expected to go everywhere.
		if reached[path] == 0 && count >= usualSeeds && !t.Failed() {
			t.Errorf("no seed reached this path: %s", path)
		}
	}
}

func hasRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// rebuild builds the simulator anew, without the race detector.
func rebuild(t *testing.T, buildFlags ...string) string {
	binary := filepath.Join(t.TempDir(), "sim.test")
	build := exec.CommandContext(t.Context(), "go", slices.Concat([]string{"test", "-c", "-race=false", "-vet=off", "-ldflags=-w", "-o", binary}, buildFlags)...)
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("the simulator does not compile: %v\n%s", err, output)
	}
	return binary
}

func runSeeds(t *testing.T, binary string, flags ...string) (string, error) {
	output, err := exec.CommandContext(t.Context(), binary, append([]string{"-test.run=TestSeeds"}, flags...)...).CombinedOutput()
	return string(output), err
}

func describeFailure(seed uint64, err error) string {
	var trace bytes.Buffer
	_, again := runSeed(seed, &trace)
	lines := strings.SplitAfter(trace.String(), "\n")
	text := fmt.Sprintf("seed %d fails %v\nreplay: go test ./internal/testing/sim -run TestSeeds -from %d -seeds 1 -timeline 10000\n%s",
		seed, err, seed, strings.Join(lines[max(0, len(lines)-*timeline):], ""))
	if again == nil {
		text += "and it passed when it was run again: something is not deterministic\n"
	}
	return text
}

func TestReplayIsExact(t *testing.T) {
	for seed := *from; seed < *from+min(*seeds, 20); seed++ {
		var first, second bytes.Buffer
		_, _ = runSeed(seed, &first) // TestSeeds judges the run
		_, _ = runSeed(seed, &second)
		if first.Len() == 0 || !bytes.Equal(first.Bytes(), second.Bytes()) {
			t.Errorf("seed %d gave two different timelines", seed)
		}
	}
}
