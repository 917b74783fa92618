package sim

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"runtime/debug"
	"strings"
	"testing"
)

var digests = flag.String("digests", "", "a `file` of each seed's timeline digest: written if it is missing, else compared")

// A change that should alter no behaviour is run once before and once after.
func TestTimelinesStayTheSame(t *testing.T) {
	if *digests == "" {
		t.Skip("it compares two versions of the code, and needs -digests")
	}
	defer debug.SetGCPercent(debug.SetGCPercent(2000))
	before, err := os.ReadFile(*digests)
	if err != nil && !os.IsNotExist(err) {
		t.Fatal(err)
	}
	var now strings.Builder
	for seed := *from; seed < *from+*seeds; seed++ {
		timeline := sha256.New()
		_, _ = runSeed(seed, timeline) // a violation is part of the timeline
		line := fmt.Sprintf("seed %d: %x\n", seed, timeline.Sum(nil))
		if now.WriteString(line); before != nil && !strings.Contains(string(before), line) {
			t.Fatalf("%s does not hold this timeline of seed %d", *digests, seed)
		}
	}
	if before == nil {
		if err := os.WriteFile(*digests, []byte(now.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}
