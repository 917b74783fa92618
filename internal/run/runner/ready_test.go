package runner

import (
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
)

func TestNotices(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := shell("echo $WATCHDOG_USEC; " + awaitFile("go") + "; " + notify("X_UNKNOWN=x", "READY=1", "READY=1", "WATCHDOG=1", "WATCHDOG=trigger") + "; exec sleep 600")
		spec.Ready.Kind, spec.Heartbeat = apptree.ReadyNotify, 2*time.Second
		id, _ := r.launch(spec, job.Started)
		r.expectQuiet(id)
		r.touch("go")
		r.expect(id, job.Ready)
		r.expect(id, job.Heartbeat)
		mustContain(t, r.expect(id, job.Hung).Detail, "WATCHDOG=trigger")
		r.awaitLog("2000000\n")
	})
}

func TestStoppingGivesTheStopTimeoutOnce(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := shell(notify("STOPPING=1", "STOPPING=1", "WATCHDOG=1") + "; exec sleep 600")
	spec.Heartbeat, spec.StopTimeout = time.Second, time.Minute
	id, _ := r.launch(spec, job.Ready)
	if got := r.expect(id, job.Extended).Period; got != time.Minute {
		t.Errorf("got %s", got)
	}
	r.expect(id, job.Heartbeat)
}

func TestOnlyRootTheUserAndMembersMayNotify(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		id, h := r.launch(shell("exec sleep 600"), job.Ready)
		r.mu.Lock()
		task := r.tasks[id]
		r.mu.Unlock()
		outsider, otherUser := stranger(t).PID, os.Geteuid()+1
		var last verdict
		for from, want := range map[detector.Sender]bool{
			{PID: outsider, UID: 0}:            true,
			{PID: outsider, UID: os.Geteuid()}: true,
			{PID: h.Main.PID, UID: otherUser}:  true,
			{PID: outsider, UID: otherUser}:    false,
			{PID: 0, UID: otherUser}:           false,
		} {
			if got, err := task.mayNotify(from, &last); got != want || err != nil {
				t.Errorf("%+v: got %t, %v", from, got, err)
			}
		}
	})
}

func TestReadinessWaitsForItsSign(t *testing.T) {
	r := newRig(t, "process-tree")
	var healthy atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if !healthy.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	defer server.Close()
	url := strings.Replace(server.URL, "127.0.0.1", "{address}", 1)
	r.touch("stale")
	for _, c := range []struct {
		ready apptree.Ready
		sign  func()
	}{
		{apptree.Ready{Kind: apptree.ReadyFile, File: "new"}, func() { r.touch("new") }},
		{apptree.Ready{Kind: apptree.ReadyFile, File: "stale"}, func() { r.touch("stale") }},
		{apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{HTTP: url}}, func() { healthy.Store(true) }},
		{apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{Command: []string{"test", "-e", "flag"}}}, func() { r.touch("flag") }},
	} {
		spec := shell("exec sleep 600")
		spec.Ready = c.ready
		id, _ := r.launch(spec, job.Started)
		r.expectQuiet(id)
		c.sign()
		r.expect(id, job.Ready)
	}
}

func TestReadyDelay(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := shell("exec sleep 600")
	spec.Ready = apptree.Ready{Kind: apptree.ReadyDelay, Delay: 100 * time.Millisecond}
	began := time.Now()
	id, _ := r.launch(spec, job.Started)
	r.expect(id, job.Ready)
	if took := time.Since(began); took < spec.Ready.Delay {
		t.Errorf("ready after %s", took)
	}
}

func TestJobStoppedUnreadyQuotesItsProbe(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := shell("exec sleep 600")
	spec.Ready = apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{Command: shell("echo no database; echo >>tries; false").Command}}
	id, _ := r.launch(spec, job.Started)
	eventually(t, "a second probe", func() bool { return r.size("tries") > 1 })
	r.order(job.Terminate, id)
	r.expectEnd(id, "SIGTERM", "its ready probe said: exited with code 1; last output: no database")
}

func TestJobStoppedUnreadyNamesWhatWasAwaited(t *testing.T) {
	r := newRig(t, "process-tree")
	for want, ready := range map[string]apptree.Ready{
		"not written its ready file " + r.path("flag"): {Kind: apptree.ReadyFile, File: r.path("flag")},
		"not sent READY=1": {Kind: apptree.ReadyNotify},
	} {
		spec := shell("exec sleep 600")
		spec.Ready = ready
		id, _ := r.launch(spec, job.Started)
		r.order(job.Terminate, id)
		r.expectEnd(id, want)
	}
}

func checked(script string, timeout time.Duration) *apptree.Process {
	spec := shell("true")
	spec.Checks = []apptree.Check{{Probe: apptree.Probe{Command: shell(script).Command}, Every: 5 * time.Millisecond, Timeout: timeout}}
	return spec
}

func TestChecksReportEachResult(t *testing.T) {
	r := newRig(t, "process-tree")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	spec := checked("echo $COPPICE_NAME $X {address} $PWD", patience)
	spec.Env = map[string]string{"X": "x"}
	spec.Checks = append(spec.Checks, apptree.Check{Probe: apptree.Probe{TCP: "{address}:" + port}, Every: 5 * time.Millisecond, Timeout: patience})

	id := job.ID{Name: "app", Incarnation: 1}
	r.Do(job.Action{Verb: job.Watch, ID: id, Spec: spec, HostAddress: "127.0.0.1", Checks: []int{0}})
	if got := r.expect(id, job.Probed); !got.OK || got.Took <= 0 || !strings.HasSuffix(got.Detail, "app x 127.0.0.1 "+r.dir) {
		t.Errorf("got %+v", got)
	}
	r.Do(job.Action{Verb: job.Watch, ID: id, Spec: spec, HostAddress: "127.0.0.1", Checks: []int{1, 7}})
	eventually(t, "the TCP check to pass", func() bool {
		got := r.expect(id, job.Probed)
		return got.Check == 1 && got.OK
	})
	listener.Close()
	eventually(t, "the TCP check to fail", func() bool {
		got := r.expect(id, job.Probed)
		return got.Check == 1 && !got.OK && strings.Contains(got.Detail, "connection refused")
	})
	r.order(job.Unwatch, id)
	eventually(t, "the watch to end", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return len(r.watches) == 0
	})
}

func TestHungProbesAreKilledAndNeverOverlap(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		// The lock is free only if all of the probe before is gone.
		spec := checked(`exec 9>lock; flock -n 9 || echo >overlap; (setsid sleep 600 &); echo stuck; sleep 600`, 200*time.Millisecond)
		id := job.ID{Name: "app", Incarnation: 1}
		r.Do(job.Action{Verb: job.Watch, ID: id, Spec: spec, Checks: []int{0}})
		for range 3 {
			eventually(t, "a probe that got as far as hanging", func() bool {
				got := r.expect(id, job.Probed)
				if got.OK || got.Took < 200*time.Millisecond {
					t.Fatalf("got %+v", got)
				}
				return got.Detail == "timed out after 200ms; last output: stuck"
			})
		}
		if exists(r.path("overlap")) {
			t.Error("probes overlapped")
		}
	})
}

func TestWithAddress(t *testing.T) {
	for _, c := range [][3]string{
		{"http://{address}:80/x", "10.0.0.1", "http://10.0.0.1:80/x"},
		{"http://{address}/?h={address}", "fd00::1", "http://[fd00::1]/?h=fd00::1"},
		{"http://u:p@{address}", "fe80::1%eth0", "http://u:p@[fe80::1%25eth0]"},
		{"{address}:5432", "fd00::1", "[fd00::1]:5432"},
		{"[{address}]:5432", "fd00::1", "[fd00::1]:5432"},
		{"ping {address}", "fd00::1", "ping fd00::1"},
		{"{address}:1", "", "127.0.0.1:1"},
	} {
		if got := withAddress(c[0], c[1]); got != c[2] {
			t.Errorf("%q with %q: got %q, want %q", c[0], c[1], got, c[2])
		}
	}
}

func TestQuotedOutputHidesSecretCutInTwo(t *testing.T) {
	env := map[string]string{"KEY": "first line\nsecond line", "DEBUG": "1"}
	if got := quoteTail("nd line 1 first line\nsecond line\n", true, env); got != "1 $KEY" {
		t.Errorf("got %q", got)
	}
}
