package probe_test

import (
	"net"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/probe"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
	"coppice/internal/testing/expect"
)

func TestMain(m *testing.M) { Main(m) }

func TestChecksReportEachResult(t *testing.T) {
	r := NewRunner(t, "process-tree")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	defer listener.Close()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	spec := Checked("echo $COPPICE_NAME $X {address} $PWD", Patience)
	spec.Env = map[string]string{"X": "x"}
	spec.Checks = append(spec.Checks, apptree.Check{Probe: apptree.Probe{TCP: "{address}:" + port}, Every: 5 * time.Millisecond, Timeout: Patience})

	id := job.ID{Name: "app", Incarnation: 1}
	checks, of := probe.NewChecks(r.Host.Probes, r.Host.Work, r.Host.Emit), probe.Target{ID: id, Spec: spec, HostAddress: "127.0.0.1"}
	checks.Watch(of, []int{0})
	if got := r.Expect(id, job.Probed); !got.OK || got.Took <= 0 || !strings.HasSuffix(got.Detail, "app x 127.0.0.1 "+r.Dir) {
		t.Errorf("got %+v", got)
	}
	checks.Watch(of, []int{1, 7})
	await.Until(t, "the TCP check to pass", func() bool {
		got := r.Expect(id, job.Probed)
		return got.Check == 1 && got.OK
	})
	listener.Close()
	await.Until(t, "the TCP check to fail", func() bool {
		got := r.Expect(id, job.Probed)
		return got.Check == 1 && !got.OK && strings.Contains(got.Detail, "connection refused")
	})
	checks.Unwatch(id)
	await.Until(t, "the watch to end", func() bool { return checks.Watching() == 0 })
}

func TestHungProbesAreKilledAndNeverOverlap(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	InBothModes(t, func(t *testing.T, r *Runner) {
		// The lock is free only if all of the probe before is gone.
		spec := Checked(`exec 9>lock; flock -n 9 || echo >overlap; (setsid sleep 600 &); echo stuck; sleep 600`, 200*time.Millisecond)
		id := job.ID{Name: "app", Incarnation: 1}
		r.Do(job.Action{Verb: job.Watch, ID: id, Spec: spec, Checks: []int{0}})
		for range 3 {
			await.Until(t, "a probe that got as far as hanging", func() bool {
				got := r.Expect(id, job.Probed)
				if got.OK || got.Took < 200*time.Millisecond {
					t.Fatalf("got %+v", got)
				}
				return got.Detail == "timed out after 200ms; last output: stuck"
			})
		}
		if Exists(r.Path("overlap")) {
			t.Error("probes overlapped")
		}
	})
}

func TestOnlyAProbeThatWasMadeIsAMiss(t *testing.T) {
	r := NewRunner(t, "process-tree")
	for i, c := range []struct {
		command []string
		unmade  bool
		words   string
	}{
		{[]string{"./missing"}, true, "cannot run ./missing"},
		{Shell(`echo "sh: 1: Cannot fork" >&2; exit 2`).Command, true, "run out of processes"},
		{Shell(`echo "500: too many open files"; exit 1`).Command, false, "code 1"},
		{Shell(`kill -9 $$`).Command, false, "SIGKILL"},
	} {
		spec := Checked("", Patience)
		spec.Checks[0].Probe.Command = c.command
		id := job.ID{Name: "app", Incarnation: uint64(i)}
		r.Do(job.Action{Verb: job.Watch, ID: id, Spec: spec, Checks: []int{0}})
		got := r.Expect(id, job.Probed)
		r.Order(job.Unwatch, id)
		if MustContain(t, got.Detail, c.words); got.OK || got.Unmade != c.unmade {
			t.Errorf("%q: %+v", c.command, got)
		}
	}
}

// Without CAP_KILL, another user's process is as immortal as one on a hung disk.
func TestCheckThatCannotBeKilledStillFails(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	if NeedRoot(t); !Isolated(t, 0, "setpriv", "--bounding-set=-kill") {
		return
	}
	r := NewRunner(t, "process-tree")
	spec := Checked("echo >> runs; "+AwaitFile("go"), 200*time.Millisecond)
	spec.User = "nobody"
	id := job.ID{Name: "app", Incarnation: 1}
	r.Do(job.Action{Verb: job.Watch, ID: id, Spec: spec, Checks: []int{0}})
	defer r.Touch("go")
	await.Until(t, "a miss that names the cause", func() bool {
		got := r.Expect(id, job.Probed)
		return !got.OK && strings.Contains(got.Detail, "outlived SIGKILL") && r.Size("runs") > 0
	})
	if r.Expect(id, job.Probed).OK || r.Size("runs") != 1 {
		t.Errorf("it passed, or ran %d times at once", r.Size("runs"))
	}
	r.Touch("go")
	await.Until(t, "a pass", func() bool { return r.Expect(id, job.Probed).OK })
}
