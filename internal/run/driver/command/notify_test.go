package command_test

import (
	"fmt"
	"os"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/host"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
)

func TestNotices(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Shell("echo $WATCHDOG_USEC; " + AwaitFile("go") + "; " + Notify("X_UNKNOWN=x", "READY=1", "READY=1", "WATCHDOG=1", "WATCHDOG=trigger") + "; exec sleep 600")
		spec.Ready.Kind, spec.Heartbeat = apptree.ReadyNotify, 2*time.Second
		id, _ := r.Launch(spec, job.Started)
		r.ExpectQuiet(id)
		r.Touch("go")
		r.Expect(id, job.Ready)
		r.Expect(id, job.Heartbeat)
		MustContain(t, r.Expect(id, job.Hung).Detail, "WATCHDOG=trigger")
		r.AwaitLog("2000000\n")
	})
}

func TestStoppingIsToldOnceOutlivesTheMonitorAndIsTakenBackByReady(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell(Notify("STOPPING=1", "STOPPING=1", "WATCHDOG=1") + "; " + AwaitFile("go") + "; " + Notify("READY=1") + "; exec sleep 600")
	spec.Heartbeat = time.Second
	restart := keepSockets(r)
	id, h := r.Launch(spec, job.Ready)
	r.Expect(id, job.Quitting)
	r.Expect(id, job.Heartbeat)
	restart(func() {})
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
	r.Expect(id, job.Quitting)
	r.Touch("go")
	r.Await(id, job.Staying)
}

func TestMainPIDMustBeAMember(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Shell(Notify(fmt.Sprint("MAINPID=", Stranger(t).PID), "READY=1") + "; " + AwaitFile("go") + "; sleep 600 & echo $! > next; exec env " + Notify("MAINPID=$!"))
		spec.Ready.Kind = apptree.ReadyNotify
		id, _ := r.Launch(spec, job.Started)
		r.Expect(id, job.Ready)
		r.ExpectQuiet(id)
		r.Touch("go")
		if main := r.Expect(id, job.Moved).Handle.Main; main != r.IdentityIn("next") {
			t.Fatalf("it follows %v", main)
		}
		r.ExpectQuiet(id)
		r.Order(job.Terminate, id)
		r.ExpectEnd(id)
	})
}

func TestMainPIDComesBeforeTheReadyBesideIt(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell("sleep 600 & " + Notify("\"READY=1\nMAINPID=$!\"") + "; wait")
	spec.Ready.Kind = apptree.ReadyNotify
	for range 10 {
		id, _ := r.LaunchMoved(spec)
		r.Order(job.Kill, id)
		r.ExpectEnd(id)
	}
}

func TestFloodOfStatusIsThinnedToItsLast(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell(Notify("WATCHDOG_USEC=5000000", "EXTEND_TIMEOUT_USEC=7000000", "$(seq -f STATUS=%g 500)", "STATUS=$KEY") + "; exec sleep 600")
	spec.Ready.Kind, spec.Env = apptree.ReadyNotify, map[string]string{"KEY": "very-secret"}
	id, _ := r.Launch(spec, job.Started)
	if pace, more := r.Expect(id, job.Repaced).Period, r.Expect(id, job.Extended).Period; pace != 5*time.Second || more != 7*time.Second {
		t.Errorf("got %s and %s", pace, more)
	}
	for heard := 0; r.Expect(id, job.Said).Detail != "$KEY"; heard++ {
		if heard > 30 {
			t.Fatal("too many were passed on")
		}
	}
}

// keepSockets stands for the guard. restart replaces the runner, as the death of a monitor does.
func keepSockets(r *Runner) (restart func(meanwhile func())) {
	sockets := make(chan *os.File, 8)
	var id job.ID
	r.Config.Keep = func(of job.ID, socket *os.File) { id = of; sockets <- socket }
	r.Reopen()
	return func(meanwhile func()) {
		r.Close()
		meanwhile()
		cfg, socket := r.Config, <-sockets
		cfg.Keep, cfg.Kept = nil, map[job.ID]*os.File{id: socket}
		r.Open(cfg)
	}
}

func TestWhatAJobSaidOutlivesAMonitorThatHadNotStoredIt(t *testing.T) {
	r := NewRunner(t, "process-tree")
	restart := keepSockets(r)
	spec := Shell(`sleep 600 & echo $! > daemon; ` + Notify("WATCHDOG_USEC=7000000", "READY=1", "EXTEND_TIMEOUT_USEC=600000000", "MAINPID=$!") + "; " + AwaitFile("never"))
	spec.Ready.Kind, spec.Heartbeat = apptree.ReadyNotify, time.Second
	id, first := r.Launch(spec, job.Started)
	r.Await(id, job.Moved)
	restart(func() {})

	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: first})
	if main := r.Expect(id, job.Moved).Handle.Main; main != r.IdentityIn("daemon") {
		t.Errorf("the main process is %+v", main)
	}
	if period := r.Expect(id, job.Repaced).Period; period != 7*time.Second {
		t.Errorf("the heartbeat's period is %s", period)
	}
	r.Expect(id, job.Ready)
	if left := r.Expect(id, job.Extended).Period; left < 5*time.Minute || left > 10*time.Minute {
		t.Errorf("%s are left of its extension", left)
	}
}

func TestAHandoverWhileNoMonitorRunsIsFollowed(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		restart := keepSockets(r)
		spec := Shell(AwaitFile("go") + `; sleep 600 & echo $! > daemon; ` + Notify("MAINPID=$!", "READY=1"))
		spec.Ready.Kind = apptree.ReadyNotify
		id, h := r.Launch(spec, job.Started)
		restart(func() {
			r.Touch("go")
			await.Until(t, "the first process to end", func() bool { return !Running(h.Main) })
		})
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
		if main := r.Expect(id, job.Moved).Handle.Main; main != r.IdentityIn("daemon") {
			t.Errorf("the main process is %+v", main)
		}
		r.Expect(id, job.Ready)
	})
}

func TestReadySentWithNoMonitorIsKept(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		sockets := make(chan *os.File, 2)
		r.Config.Keep = func(_ job.ID, socket *os.File) { sockets <- socket }
		r.Reopen()
		spec := Shell(AwaitFile("go") + "; " + Notify("READY=1") + "; echo >sent; exec sleep 600")
		spec.Ready.Kind = apptree.ReadyNotify
		id, h := r.Launch(spec, job.Started)
		r.Close()
		r.Touch("go")
		await.Until(t, "the notice", func() bool { return Exists(r.Path("sent")) })

		r.Open(host.Config{Dir: r.Config.Dir, WorkDir: r.Dir, NoCgroups: r.Config.NoCgroups, Kept: map[job.ID]*os.File{id: <-sockets}})
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
		r.Expect(id, job.Started)
		r.Expect(id, job.Ready)
	})
}

func TestAdoptionRebindsSocketAndFindsDeletedFIFO(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell(AwaitFile("go") + "; echo still here; " + Notify("WATCHDOG=1") + "; exec sleep 600")
	spec.Heartbeat = time.Minute
	id, h := r.Launch(spec, job.Ready)
	r.Reopen()
	Must(t, os.Remove(r.Host.Folder.FIFO(h.Marker)))
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
	r.Expect(id, job.Ready)
	r.Touch("go")
	r.Expect(id, job.Heartbeat)
	r.AwaitLog("still here")
}

func TestANotifySocketThatIsTakenIsWaitedFor(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell(AwaitFile("go") + "; " + Notify("WATCHDOG=1") + "; exec sleep 600")
	spec.Heartbeat = time.Minute
	id, h := r.Launch(spec, job.Ready)
	r.Reopen()
	Must(t, os.Remove(h.NotifySocket))
	holder, err := detector.ListenNotify(h.NotifySocket)
	Must(t, err)
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
	MustContain(t, r.Expect(id, job.Unobserved).Detail, "sd_notify", "in use")
	Must(t, holder.Close())
	r.Await(id, job.Ready)
	r.Touch("go")
	r.Expect(id, job.Heartbeat)
}

func TestAJobOfTheFirstReleaseIsHeardAtItsAbstractSocket(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell(AwaitFile("go") + "; NOTIFY_SOCKET=@coppice/$COPPICE_MARKER " + Notify("WATCHDOG=1") + "; exec sleep 600")
	id, h := r.Launch(spec, job.Ready)
	r.Reopen()
	beating := *spec
	beating.Heartbeat = time.Minute
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: &beating, Handle: h, WasReady: true})
	r.Expect(id, job.Ready)
	r.Touch("go")
	r.Expect(id, job.Heartbeat)
}
