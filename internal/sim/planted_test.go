package sim

import (
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

var search = flag.Int("search", 0, "look for each planted bug in so many seeds from -from, not only at its known seed")

// planted is a bug, as an edit to the production code. It is compiled in through
// an overlay, so it never exists in the tree or in a shipped binary.
type planted struct {
	name, file, right, wrong string
	// caughtAs matches the violations that count as catching it.
	caughtAs string
	// seed is one that catches it. If a change moves the seeds, the test searches on from there.
	seed int
}

var plantedBugs = []planted{
	{"no sync before ack", "internal/decider/replica.go",
		"d.journal.Durable(d.held[0].until) && ", "", "agreement|integrity", 344},
	{"a quorum one too small", "fscons/peer.go",
		"len(l.members)/2 + 1", "max(len(l.members)/2, 1)", "agreement|integrity", 3},
	{"an estimate chosen without its ts", "fscons/round.go",
		"(best == nil || msg.TS > ts)", "(best == nil || msg.TS > ts && ts > 0)", "agreement|integrity", 37},
	{"the printed line 21", "fscons/shutdown.go",
		"\tl.sendToMembers(Message{Kind: KindFailed", "\tl.vote.Estimate, l.vote.TS = nil, 0\n\tl.sendToMembers(Message{Kind: KindFailed", "agreement|integrity", 201},
	{"a lease counted from receipt", "internal/monitor/lease.go",
		"grant.Epoch, grant.SentAt, ", "grant.Epoch, m.now, ", "two copies|gone while it runs", 3},
	{"a lease from a single grant", "internal/lease/holder.go",
		"terms[aggregate.Quorum(len(terms))-1]", "terms[aggregate.Quorum(1)-1]", "two copies|gone while it runs", 3},
	{"a lease called over at once", "internal/decider/leases.go",
		" && d.leaseAlarm.passed(d.now, d.grantor.OverAt(host))", "", "two copies|gone while it runs", 175},
	{"a guard that kills a lease late", "internal/lease/guard.go",
		"{ g.term = term }", "{ g.term = term; g.term.End += term.Length.Lease() }", "two copies|gone while it runs", 115},
	{"a failed fence taken for a success", "internal/decider/leases.go",
		"recovery.FenceFailed, err.Error()", "recovery.FenceSucceeded, err.Error()", "two copies|gone while it runs|crashed, which it has not", 147},
	{"a revoked epoch granted", "internal/decider/leases.go",
		" && logged.Lease == recovery.Granted {", " {", "has applied its revocation", 0},
	{"an expiry before the revocation is durable", "internal/decider/leases.go",
		"d.journal.Durable(mark)", "d.journal.Durable(min(mark, 0))", "does not hold the revocation|without a majority's word", 0},
	{"a longer lease granted before it is durable", "internal/decider/leases.go",
		"d.journal.Durable(d.longestMark)", "true", "longest lease on its disk", 0},
	{"a grant for an older set of deciders", "internal/decider/leases.go",
		"renew.SeatedAt >= d.planner.State().SeatedAt", "true", "older set of deciders", 0},
	{"a fence call run however old", "internal/decider/leases.go",
		" && d.now-call.askedAt < recovery.FenceSlack", "", "after it asked to", 0},
	{"a shortened lease stored at once", "internal/decider/leases.go",
		" && d.now > d.shortenedAt+d.longest.Outlast()", "", "is still out", 0},
	{"a stale goal obeyed", "internal/monitor/goals.go",
		"goals.Index < m.index || ", "", "without an order|second time|after the log has called it gone|gone while it runs|after the faults ended", 14},
	{"an exec before its record is durable", "internal/monitor/goals.go",
		"case !durable, c.Epoch", "case c.Epoch", "second time|forked|gone while it runs|two copies", 109},
	{"a start before the stop completes", "recovery/stoporder.go",
		"if s.own(root).kind == busy {\n\t\t\treturn roots", "if s.own(root).kind == busy {\n\t\t\tkept = append(kept, root)", "before the shutdown", 34},
	{"a start before what precedes it is ready", "recovery/startorder.go",
		"case process.Stage == Ready &&", "case process.Stage <= Ready &&", "order: .* is ready", 0},
}

func TestPlantedBugsAreCaught(t *testing.T) {
	if testing.Short() || *seeds != usualSeeds {
		t.Skip("it compiles the simulator once for each bug, so it is left out of -short runs and of replays")
	}
	for _, bug := range plantedBugs {
		t.Run(bug.name, func(t *testing.T) {
			first, count := bug.seed, 3000
			if *search > 0 {
				first, count = int(*from), *search
			}
			output := bug.run(t, "-from", strconv.Itoa(first), "-seeds", strconv.Itoa(count), "-until", bug.caughtAs)
			caught := regexp.MustCompile(`seed \d+ fails at \S+ .*(` + bug.caughtAs + `).*`).FindString(output)
			if caught == "" {
				t.Fatalf("%d seeds from %d do not catch it:\n%s", count, first, output)
			}
			t.Log(caught)
		})
	}
}

func (bug planted) run(t *testing.T, args ...string) string {
	path, err := filepath.Abs(filepath.Join("..", "..", bug.file))
	if err != nil {
		t.Fatal(err)
	}
	source, err := os.ReadFile(path)
	if err != nil || strings.Count(string(source), bug.right) != 1 {
		t.Fatalf("%s no longer has %q exactly once (%v); move the bug with the code", bug.file, bug.right, err)
	}
	dir := t.TempDir()
	broken, overlay := filepath.Join(dir, "broken.go"), filepath.Join(dir, "overlay.json")
	replace, _ := json.Marshal(map[string]map[string]string{"Replace": {path: broken}})
	for name, data := range map[string][]byte{broken: []byte(strings.Replace(string(source), bug.right, bug.wrong, 1)), overlay: replace} {
		if err := os.WriteFile(name, data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	// It fails if it catches the bug; the caller reads why.
	output, _ := runRebuilt(t, []string{"-overlay", overlay}, append([]string{"-timeline=0"}, args...))
	return output
}
