package probe_test

import (
	"context"
	"net"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/probe"
	"coppice/internal/run/unobserved"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
)

func TestReadinessWaitsForItsSign(t *testing.T) {
	r := NewRunner(t, "process-tree")
	free, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	Must(t, free.Close())
	_, port, _ := net.SplitHostPort(free.Addr().String())
	url := "http://{address}:" + port + "/healthy"
	r.Touch("stale")
	for _, c := range []struct {
		ready apptree.Ready
		sign  func()
	}{
		{apptree.Ready{Kind: apptree.ReadyFile, File: "new"}, func() { r.Touch("new") }},
		{apptree.Ready{Kind: apptree.ReadyFile, File: "stale"}, func() { r.Touch("stale") }},
		{apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{HTTP: url}}, func() { r.Touch("healthy") }},
		{apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{Command: []string{"test", "-e", "flag"}}}, func() { r.Touch("flag") }},
	} {
		spec := Shell("exec sleep 600")
		if c.ready.Probe.HTTP != "" {
			spec = Shell("exec python3 -m http.server --bind 127.0.0.1 " + port)
		}
		spec.Ready = c.ready
		id, _ := r.Launch(spec, job.Started)
		if c.ready.Probe.HTTP != "" {
			r.AwaitLog(" 404 ")
		}
		r.ExpectQuiet(id)
		c.sign()
		r.Expect(id, job.Ready)
	}
}

func TestReadyDelay(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell("exec sleep 600")
	spec.Ready = apptree.Ready{Kind: apptree.ReadyDelay, Delay: 100 * time.Millisecond}
	began := time.Now()
	id, _ := r.Launch(spec, job.Started)
	r.Expect(id, job.Ready)
	if took := time.Since(began); took < spec.Ready.Delay {
		t.Errorf("ready after %s", took)
	}
}

func TestJobStoppedUnreadyQuotesItsProbe(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell("exec sleep 600")
	spec.Ready = apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{Command: Shell("echo no database; echo >>tries; false").Command}}
	id, _ := r.Launch(spec, job.Started)
	await.Until(t, "a second probe", func() bool { return r.Size("tries") > 1 })
	r.Order(job.Terminate, id)
	r.ExpectEnd(id, "SIGTERM", "its ready probe said: exited with code 1; last output: no database")
}

func TestJobStoppedUnreadyNamesWhatWasAwaited(t *testing.T) {
	r := NewRunner(t, "process-tree")
	for want, ready := range map[string]apptree.Ready{
		"not written its ready file " + r.Path("flag"): {Kind: apptree.ReadyFile, File: r.Path("flag")},
		"not sent READY=1": {Kind: apptree.ReadyNotify},
	} {
		spec := Shell("exec sleep 600")
		spec.Ready = ready
		id, _ := r.Launch(spec, job.Started)
		r.Order(job.Terminate, id)
		r.ExpectEnd(id, want)
	}
}

func TestAReadyProbeThatCannotBeMadeIsShown(t *testing.T) {
	if !Isolated(t, 0) {
		return
	}
	r := NewRunner(t, "process-tree")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	Must(t, listener.Close())
	spec := Shell("exec sleep 600")
	spec.Ready = apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{TCP: listener.Addr().String()}}
	id, _ := r.Launch(spec, job.Started)
	restore := WithoutDescriptors(t)
	MustContain(t, r.Expect(id, job.Unobserved).Detail, "ready probe cannot be made", "file descriptors")
	restore()
	if said := r.Expect(id, job.Unobserved).Detail; said != "" {
		t.Errorf("it still says %q", said)
	}
}

func TestUnitIsProbedLikeAnyOtherProcess(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := &apptree.Process{Name: "app", Kind: apptree.KindUnit, Unit: "app.service",
		Ready:  apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{Command: []string{"test", "-e", "up"}}},
		Checks: []apptree.Check{{Probe: apptree.Probe{Command: []string{"true"}}, Every: time.Millisecond, Timeout: Patience}},
	}
	id := job.ID{Name: "app", Incarnation: 1}
	readiness := r.Host.Probes.Readiness(probe.Target{ID: id, Spec: spec}, probe.Owner{}, unobserved.New(id, r.Host.Emit))
	brief, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	early := readiness.Await(brief)
	if r.Touch("up"); early || !readiness.Await(t.Context()) {
		t.Error("Await does not follow its probe")
	}
	r.Do(job.Action{Verb: job.Watch, ID: id, Spec: spec, Checks: []int{0}})
	if probed := r.Expect(id, job.Probed); !probed.OK {
		t.Errorf("got %+v", probed)
	}
}
