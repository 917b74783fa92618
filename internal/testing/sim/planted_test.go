package sim

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

var search = flag.Int("search", 0, "look for each planted bug in so many seeds from -from, not only at its known seed")

// planted is a bug, as an edit to the production code. All are compiled in at once
// through an overlay, so none ever exists in the tree or in a shipped binary. In
// the wrong text, BUG is true only in a run that has this bug switched on.
type planted struct {
	name, file, right, wrong string
	// caughtAs matches the violations that count as catching it.
	caughtAs string
	// seed is one that catches it. If a change moves the seeds, the test searches on from there.
	seed int
}

// In the wrong text, RIGHT stands for the right one.
const (
	alwaysTrue  = "(BUG || RIGHT)"
	alwaysFalse = "(!BUG && RIGHT)"
)

const (
	grantsFile  = "internal/core/decider/leasing/grants.go"
	expiryFile  = "internal/core/decider/leasing/expiry.go"
	callsFile   = "internal/core/decider/leasing/fencecalls.go"
	fencingFile = "recovery/fencing.go"
)

var plantedBugs = []planted{
	{"no sync before ack", "internal/core/decider/replica/log.go",
		"l.store.Durable(l.waiting[0].until)", alwaysTrue, "agreement|integrity", 2},
	{"a quorum one too small", "fscons/peer.go",
		"len(l.members)/2 + 1", "either(BUG, max(len(l.members)/2, 1), RIGHT)", "agreement|integrity", 3},
	{"an estimate chosen without its ts", "fscons/round.go",
		"msg.TS > ts", "RIGHT && (!BUG || ts > 0)", "agreement|integrity", 20},
	{"the printed line 21", "fscons/shutdown.go",
		"l.sendToMembers(Message{Kind: KindFailed", "if BUG { l.vote.Estimate, l.vote.TS = nil, 0 }; RIGHT", "agreement|integrity", 2},

	{"a lease counted from receipt", "internal/core/monitor/lease.go",
		"grant.Epoch, grant.SentAt, ", "grant.Epoch, either(BUG, l.clock.now, grant.SentAt), ", "longer than a majority has granted", 1},
	{"a lease from a single grant", "internal/core/lease/holder.go",
		"aggregate.Quorum(len(terms))-1", "either(BUG, 0, RIGHT)", "longer than a majority has granted", 0},
	{"a lease called over at once", expiryFile,
		"e.alarm.Passed(e.grants.OverAt(host))", alwaysTrue, "is not outlasted|without a majority's word", 4},
	{"a guard that kills a lease late", "internal/core/lease/guard.go",
		"g.term = term", "RIGHT; if BUG { g.term.End += term.Length.Lease() }", "past the end of its lease", 1},
	{"a failed fence taken for a success", callsFile,
		"recovery.FenceFailed, err.Error()", "either(BUG, recovery.FenceSucceeded, recovery.FenceFailed), err.Error()", "its agent has not said", 74},
	{"a revoked epoch granted", grantsFile,
		"logged.Lease == recovery.Granted", alwaysTrue, "has applied its revocation", 27},
	{"an expiry before the revocation is durable", expiryFile,
		"e.store.Durable(mark)", alwaysTrue, "does not hold the revocation", 2},
	{"a longer lease granted before it is durable", grantsFile,
		"g.store.Durable(g.longestMark)", alwaysTrue, "longest lease on its disk", 22},
	{"a grant for an older set of deciders", grantsFile,
		"renew.SeatedAt >= g.cluster.State().SeatedAt", alwaysTrue, "older set of deciders", 49},
	{"a fence call run however old", callsFile,
		"now-call.askedAt < recovery.FenceSlack", alwaysTrue, "after it asked to", 76},
	{"a shortened lease stored at once", grantsFile,
		"now > g.shortenedAt+g.longest.Outlast()", alwaysTrue, "is still out", 5},
	{"a restart that forgets its grants", "internal/core/lease/grantor.go",
		"grantAt(now, longest)", "grantAt(now, either(BUG, 0, longest))", "is not outlasted", 27},
	{"a restart that forgets its longest lease", grantsFile,
		"lease.NewGrantor(g.clock.Now(), g.Longest())", "lease.NewGrantor(g.clock.Now(), either(BUG, g.cluster.Timing(), g.Longest()))", "is not outlasted|proposes to revoke", 41},
	{"deciders settled while old grants run", "internal/core/decider/leasing/settling.go",
		"s.alarm.Passed(s.settlesAt)", alwaysTrue, "settled", 25},
	{"an epoch called clear while a copy runs", "internal/core/monitor/lease_enforcer.go",
		"c.Epoch <= lapsed", alwaysFalse, "nothing of epoch", 2},

	{"a stale goal obeyed", "internal/core/monitor/goals.go",
		"goals.Index < g.index", alwaysFalse, "without an order|second time|after the log has called it gone|gone while it runs|after the faults ended", 3},
	{"an exec before its record is durable", "internal/core/monitor/starter.go",
		"case !durable, c.needsLease", "case !durable && !BUG, c.needsLease", "before its record is durable", 1},
	{"a start before the stop completes", "recovery/stoporder.go",
		"if o.leftBelow(root).kind == busy {", "if BUG && o.leftBelow(root).kind == busy { kept = append(kept, root) } else RIGHT", "before the shutdown", 101},
	{"a start before what precedes it is ready", "recovery/startorder.go",
		"process.Stage == Ready", "(RIGHT || BUG && process.Stage < Ready)", "order: .* is ready", 0},

	{"two fence calls at once", fencingFile,
		"f.records.host(other).Call != nil", alwaysFalse, "at once", 2},
	{"a fence that costs the quorum", fencingFile,
		"case f.quorumNeeds(name):", "case !BUG && f.quorumNeeds(name):", "the quorum needs", 2},
	{"a fence for a host that is heard to be stopping", fencingFile,
		"heard && host.StopBy != 0", alwaysFalse, "into the stop_timeout", 2},
	{"a watchdog unfed during a slow stop", "recovery/watchdog.go",
		"needed > process.Reprieve", alwaysFalse, "is reset though", 132},
	{"a start elsewhere during a reprieve", "recovery/watchdog.go",
		"wait := reprieve +", "wait := either(BUG, 0, reprieve) +", "gone while it runs", 132},
	{"a chronic crasher left where it is", "recovery/budget.go",
		"windows < leaveAfter", alwaysTrue, "on which it keeps failing", 24},
	{"a chronic crasher shown as wanted", "recovery/failures.go",
		"f.provenAt(n) == 0", alwaysTrue, "crashes in a row", 24},
	{"a lack that moves nothing", "recovery/condition.go",
		"len(c.state.Conditions) == 0", alwaysTrue, "heeding a lack", 11},
	{"a lack shown as wanted", "recovery/describe.go",
		"case !process.Live():", "case BUG, !process.Live():", "is as wanted while", 44},
	{"a lease kept without a guard", "internal/core/monitor/lease_enforcer.go",
		"e.guard.isAbsentFor(guardlessLimit)", alwaysFalse, "without a guard", 105},
	{"a probe that was not made taken for a miss", "internal/core/monitor/checks.go",
		"event.Unmade", alwaysFalse, "is the outage|which it has not", 39},
	{"a heartbeat missed by a blind runner", "internal/core/monitor/copy.go",
		`c.unobserved != ""`, alwaysFalse, "is the outage", 0},
	{"rules switched on before all know them", "internal/core/decider/quorum/peers.go",
		"min(known, p.RulesOf(name))", "either(BUG, known, RIGHT)", "does not know", 3},
}

func TestPlantedBugsAreCaught(t *testing.T) {
	if testing.Short() || *seeds != usualSeeds {
		t.Skip("it compiles the simulator anew, so it is left out of -short runs and of replays")
	}
	binary := rebuild(t, "-overlay", plantAll(t))
	for _, bug := range plantedBugs {
		t.Run(bug.name, func(t *testing.T) {
			t.Setenv(bugVariable, bug.name)
			first, count := bug.seed, 3000
			if *search > 0 {
				first, count = int(*from), *search
			}
			// It fails if it catches the bug, and its output says why.
			output, _ := runSeeds(t, binary, "-timeline=0", "-from", strconv.Itoa(first), "-seeds", strconv.Itoa(count), "-until", bug.caughtAs)
			caught := regexp.MustCompile(`seed \d+ fails at \S+ .*(` + bug.caughtAs + `).*`).FindString(output)
			if caught == "" {
				t.Fatalf("%d seeds from %d do not catch it:\n%s", count, first, output)
			}
			t.Log(caught)
		})
	}
}

const bugVariable = "COPPICE_PLANTED_BUG"

// bugSwitch is added to each package that has a bug.
const bugSwitch = `package %s

import "os"

var plantedBug = os.Getenv(%q)

func either[T any](wrong bool, a, b T) T {
	if wrong {
		return a
	}
	return b
}
`

// plantAll returns the path of an overlay with all the bugs.
func plantAll(t *testing.T) string {
	sources := map[string]string{}
	for _, bug := range plantedBugs {
		path, err := filepath.Abs(filepath.Join("..", "..", "..", bug.file))
		if err != nil {
			t.Fatal(err)
		}
		if sources[path] == "" {
			source, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			folder := filepath.Dir(path)
			sources[path], sources[filepath.Join(folder, "planted.go")] = string(source), fmt.Sprintf(bugSwitch, filepath.Base(folder), bugVariable)
		}
		if strings.Count(sources[path], bug.right) != 1 {
			t.Errorf("%s no longer has %q exactly once; move the bug with the code", bug.file, bug.right)
			continue
		}
		wrong := strings.NewReplacer("BUG", fmt.Sprintf("(plantedBug == %q)", bug.name), "RIGHT", bug.right).Replace(bug.wrong)
		sources[path] = strings.Replace(sources[path], bug.right, wrong, 1)
	}
	if t.Failed() {
		t.FailNow()
	}
	folder, replace := t.TempDir(), map[string]string{}
	write := func(name string, data []byte) string {
		path := filepath.Join(folder, name)
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	for path, source := range sources {
		replace[path] = write(fmt.Sprintf("%d.go", len(replace)), []byte(source))
	}
	overlay, _ := json.Marshal(map[string]map[string]string{"Replace": replace})
	return write("overlay.json", overlay)
}
