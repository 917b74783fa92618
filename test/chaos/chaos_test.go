// Package chaos runs the real binaries on five test hosts under seeded random
// faults, while operators give commands. The applications' trace judges the
// processes, and porcupine judges the commands. Each restart and fence must have
// a cause among the faults, and no status may say "as wanted" while a service is dead.
//
//	go test ./test/chaos -v
//	go test ./test/chaos -v -run TestChaos -timeout 40m -chaos 30m -seed 0
//
// A seed replays the schedule of faults, but not the timing of the machine.
package chaos

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/nshost"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testhost"
)

var (
	length = flag.Duration("chaos", 20*time.Second, "begin rounds of faults for this long")
	seed   = flag.Uint64("seed", 1, "the seed of the fault schedule; 0 draws one")
)

func TestMain(m *testing.M) { testbin.Main(m) }

// run is one chaos run.
type run struct {
	*world
	operators *operators
	// played has a line for each fault and healing so far.
	played []string
	// history has a record of each round.
	history history
	rounds  int
	slowest time.Duration
}

func TestChaos(t *testing.T) {
	testhost.SkipIfShort(t)
	bin := testbin.Dir(t)
	if deadline, ok := t.Deadline(); ok && time.Until(deadline) < *length+2*await.Limit {
		t.Fatalf("-chaos %s needs a longer -timeout, such as %s", *length, *length+10*time.Minute)
	}
	for *seed == 0 {
		*seed = rand.Uint64()
	}
	dir, err := os.MkdirTemp("", "coppice-chaos-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if !t.Failed() {
			os.RemoveAll(dir)
		}
	})
	cluster, err := nscluster.New(nscluster.Options{
		Bin: bin, Dir: dir, Definition: definition, OwnBinaries: true, Network: nshost.Options{DNS: true, SecondSubnet: true},
	})
	testhost.Require(t, err)
	t.Logf("seed %d, files in %s", *seed, dir)

	r := &run{world: newWorld(cluster), operators: newOperators(cluster, *seed)}
	began := time.Now()
	err = r.play(newSchedule(*seed))
	err = errors.Join(err, r.close())
	trace, readErr := r.readTrace()
	t.Logf("%d rounds in %s; the slowest healing took %s\n%s", r.rounds, time.Since(began).Round(time.Second), r.slowest.Round(time.Millisecond), r.counts(trace))
	if err = errors.Join(err, readErr); err != nil {
		schedule := strings.Join(r.played, "\n")
		t.Errorf("%v\n\nthe schedule, on the trace's clock:\n%s\n\nreplay it with -seed %d; logs, stores and trace.txt are in %s",
			errors.Join(err, os.WriteFile(r.Path("trace.txt"), []byte(trace.String()), 0o600)), schedule, *seed, dir)
	}
}

func (r *run) play(s *schedule) error {
	if err := errors.Join(r.start(), r.awaitHealth()); err != nil {
		return err
	}
	for end := time.Now().Add(*length); time.Now().Before(end); r.rounds++ {
		if err := r.playRound(s.next()); err != nil {
			return fmt.Errorf("round %d: %w", r.rounds, err)
		}
	}
	if r.operators.confirmed == 0 || r.operators.reads == 0 {
		return errors.New("the operators got nothing done, so their history proves nothing")
	}
	return nil
}

func (r *run) playRound(next round) error {
	if next.quiet {
		// Wait until the last round's faults can no longer justify a restart in this one.
		time.Sleep(r.history.justifiesUntil() - apptrace.Now())
	}
	record := &record{began: apptrace.Now(), quiet: next.quiet}
	r.history = append(r.history, record)
	stopOperators := r.operators.start(!next.quiet)
	for _, f := range next.faults {
		b, hit, err := r.inflict(f)
		if hit {
			record.hits = append(record.hits, b)
			r.note(b.at, b.String())
		} else {
			r.note(b.at, b.String()+" (nothing there)")
		}
		if err != nil {
			return errors.Join(err, stopOperators())
		}
		time.Sleep(f.then)
	}
	err := r.heal()
	record.healed = apptrace.Now()
	r.note(record.healed, "heal")
	if err := errors.Join(err, stopOperators()); err != nil {
		return err
	}
	if err := r.awaitHealth(); err != nil {
		return err
	}
	r.slowest = max(r.slowest, apptrace.Now()-record.healed)
	record.commands = r.operators.commands()
	// Commands of unknown outcome are repeated here, and may change things again.
	if err := r.operators.judge(); err != nil {
		return err
	}
	if err := errors.Join(r.awaitHealth(), r.trimLogs()); err != nil {
		return err
	}
	record.settled = apptrace.Now()
	return r.judgeHarm(record)
}

// judgeHarm checks the restarts and fences since the round before.
func (r *run) judgeHarm(latest *record) error {
	trace, err := r.readTrace()
	r.mu.Lock()
	defer r.mu.Unlock()
	latest.stalls = r.stalls.since(r.history.judged())
	return errors.Join(err, r.history.checkRestarts(trace, r.fences), r.history.checkFences(r.fences))
}

// awaitHealth fails at once if a promise was broken, and else if the cluster is not healthy within await.Limit.
func (r *run) awaitHealth() error {
	var status *api.Status
	err := await.Poll(func() error {
		time.Sleep(tick)
		if err := r.restore(); err != nil {
			return await.Abort(err)
		}
		var unwell error
		status, unwell = r.Status()
		now := apptrace.Now() // before the reading, however long that takes
		trace, err := r.readTrace()
		if err := errors.Join(err, checkSafety(trace)); err != nil {
			return await.Abort(err)
		}
		if unwell != nil {
			return unwell
		}
		if !r.Current(status) {
			return errors.New("the status names daemons that no longer run")
		}
		return checkHealth(status, trace, now, r.addressHolders())
	})
	if err != nil && status != nil {
		err = fmt.Errorf("%w\n%s", err, nscluster.Summary(status))
	}
	return err
}

func (r *run) note(at time.Duration, text string) {
	r.played = append(r.played, fmt.Sprintf("%.3f round %d: %s", at.Seconds(), r.rounds, text))
}

func (r *run) counts(trace apptrace.Trace) string {
	total, quiet, inflicted := 0, 0, map[kind]int{}
	for _, record := range r.history {
		if total += len(record.hits); record.quiet {
			quiet++
		}
		for _, b := range record.hits {
			inflicted[b.kind]++
		}
	}
	var byKind []string
	for _, k := range kinds {
		byKind = append(byKind, fmt.Sprintf("%s %d", k, inflicted[k]))
	}
	restarts, failovers, hosts := 0, 0, map[string]string{}
	for _, e := range trace.Event(apptrace.Start) {
		if before, ran := hosts[e.Name]; ran {
			restarts++
			if before != e.Host {
				failovers++
			}
		}
		hosts[e.Name] = e.Host
	}
	o := r.operators
	return fmt.Sprintf("faults: %d (%s)\nrestarts: %d, of which failovers: %d; hosts powered off by the fence agent: %d\n"+
		"quiet rounds: %d; statuses judged that said \"as wanted\": %d; stalls of the machine, which justify a lost lease: %d\n"+
		"commands sent: %d confirmed, %d not taken, %d of unknown outcome, of all these %d repeats; linearizable reads: %d",
		total, strings.Join(byKind, ", "), restarts, failovers, r.fenced, quiet, r.statusesJudged, len(r.stalls),
		o.confirmed, o.notTaken, o.unknown, o.repeats, o.reads)
}
