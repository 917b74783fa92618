package runner

import (
	"net"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/sys/reserve"
)

// withoutDescriptors lets this process open nothing until restore. It is for isolated tests.
func withoutDescriptors(t *testing.T) (restore func()) {
	var limit unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Max: limit.Max}))
	restore = func() { must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &limit)) }
	t.Cleanup(restore)
	return restore
}

// await skips the job's events until one of this kind.
func (r *rig) await(id job.ID, what job.Happening) job.Event {
	r.Helper()
	for timeout := time.After(patience); ; {
		select {
		case event := <-r.Events():
			if event.ID == id && event.What == what {
				return event
			} else if event.ID == id && event.What == job.Exited {
				r.Fatalf("%s has ended: %s", id, event.Detail)
			}
		case <-timeout:
			r.Fatalf("%s: no happening %d", id, what)
		}
	}
}

// keepSockets stands for the guard. restart replaces the runner, as the death of a monitor does.
func (r *rig) keepSockets() (restart func(meanwhile func())) {
	sockets := make(chan *os.File, 8)
	var id job.ID
	r.cfg.Keep = func(of job.ID, socket *os.File) { id = of; sockets <- socket }
	return func(meanwhile func()) {
		r.Close()
		meanwhile()
		cfg, socket := r.cfg, <-sockets
		cfg.Keep, cfg.Kept = nil, map[job.ID]*os.File{id: socket}
		r.open(cfg)
	}
}

func TestWhatAJobSaidOutlivesAMonitorThatHadNotStoredIt(t *testing.T) {
	r := newRig(t, "process-tree")
	restart := r.keepSockets()
	spec := shell(`sleep 600 & echo $! > daemon; ` + notify("WATCHDOG_USEC=7000000", "READY=1", "EXTEND_TIMEOUT_USEC=600000000", "MAINPID=$!") + "; " + awaitFile("never"))
	spec.Ready.Kind, spec.Heartbeat = apptree.ReadyNotify, time.Second
	id, first := r.launch(spec, job.Started)
	r.await(id, job.Moved)
	restart(func() {})

	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: first})
	if main := r.expect(id, job.Moved).Handle.Main; main != r.identityIn("daemon") {
		t.Errorf("the main process is %+v", main)
	}
	if period := r.expect(id, job.Repaced).Period; period != 7*time.Second {
		t.Errorf("the heartbeat's period is %s", period)
	}
	r.expect(id, job.Ready)
	if left := r.expect(id, job.Extended).Period; left < 5*time.Minute || left > 10*time.Minute {
		t.Errorf("%s are left of its extension", left)
	}
}

func TestASignOfReadinessNeedNotOutlastTheMonitor(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := shell("touch up; exec sleep 600")
	spec.Ready = apptree.Ready{Kind: apptree.ReadyFile, File: "up"}
	id, h := r.launch(spec, job.Started)
	r.expect(id, job.Ready)
	must(t, os.Remove(r.path("up")))
	r.reopen()
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
	r.expect(id, job.Ready)
}

func TestAHandoverWhileNoMonitorRunsIsFollowed(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		restart := r.keepSockets()
		spec := shell(awaitFile("go") + `; sleep 600 & echo $! > daemon; ` + notify("MAINPID=$!", "READY=1"))
		spec.Ready.Kind = apptree.ReadyNotify
		id, h := r.launch(spec, job.Started)
		restart(func() {
			r.touch("go")
			eventually(t, "the first process to end", func() bool { return !running(h.Main) })
		})
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
		if main := r.expect(id, job.Moved).Handle.Main; main != r.identityIn("daemon") {
			t.Errorf("the main process is %+v", main)
		}
		r.expect(id, job.Ready)
	})
}

func TestAResourceThatWasNeverStartedIsNotBlamed(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := r.agent()
	r.write("on-validate-all", "touch validating; exec sleep 600")
	id, h := r.launch(spec, job.Started)
	eventually(t, "the call before the start", func() bool { return exists(r.path("validating")) })
	r.reopen()
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
	r.expect(id, job.Started)
	if end := r.expectEnd(id); !end.Unmade {
		t.Errorf("it is blamed: %s", end.Detail)
	}
}

func TestAnAgentThatCannotBeAskedSaysNothingOfItsResource(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := r.agent()
	id, _ := r.launchMoved(spec)
	r.write("on-monitor", `echo "$0: 5: Cannot fork" >&2; exit 7`)
	mustContain(t, r.expect(id, job.Unobserved).Detail, "agent cannot be asked", "run out of processes")
	must(t, os.Rename(spec.Agent.Path(), r.path("away")))
	mustContain(t, r.expect(id, job.Unobserved).Detail, "install the agent")
	r.write("on-monitor", "")
	must(t, os.Rename(r.path("away"), spec.Agent.Path()))
	for r.expect(id, job.Unobserved).Detail != "" {
	}

	// A stop that could not look for the daemon has not stopped it.
	r.write("on-stop", `test -e room || { echo "$0: 5: Cannot fork" >&2; touch tried; exit 0; }`)
	r.order(job.Terminate, id)
	eventually(t, "a stop", func() bool { return exists(r.path("tried")) })
	r.expectQuiet(id)
	r.touch("room")
	if r.expectEnd(id); exists(r.path("active")) {
		t.Error("it is still active")
	}
}

func TestOnlyAProbeThatWasMadeIsAMiss(t *testing.T) {
	r := newRig(t, "process-tree")
	for i, c := range []struct {
		command []string
		unmade  bool
		words   string
	}{
		{[]string{"./missing"}, true, "cannot run ./missing"},
		{shell(`echo "sh: 1: Cannot fork" >&2; exit 2`).Command, true, "run out of processes"},
		{shell(`echo "500: too many open files"; exit 1`).Command, false, "code 1"},
		{shell(`kill -9 $$`).Command, false, "SIGKILL"},
	} {
		spec := checked("", patience)
		spec.Checks[0].Probe.Command = c.command
		id := job.ID{Name: "app", Incarnation: uint64(i)}
		r.Do(job.Action{Verb: job.Watch, ID: id, Spec: spec, Checks: []int{0}})
		got := r.expect(id, job.Probed)
		r.order(job.Unwatch, id)
		if mustContain(t, got.Detail, c.words); got.OK || got.Unmade != c.unmade {
			t.Errorf("%q: %+v", c.command, got)
		}
	}
}

func TestAdoptionWaitsForDescriptors(t *testing.T) {
	if !isolated(t, 0) {
		return
	}
	r := newRig(t, "process-tree")
	spec := shell(awaitFile("go") + "; echo still here; " + notify("WATCHDOG=1") + "; exec sleep 600")
	spec.Heartbeat = time.Minute
	id, h := r.launch(spec, job.Ready)
	r.reopen()
	<-r.oldProbesGone
	restore := withoutDescriptors(t)
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
	mustContain(t, r.expect(id, job.Unobserved).Detail, "file descriptors")
	restore()
	if said := r.expect(id, job.Unobserved).Detail; said != "" {
		t.Errorf("it still says %q", said)
	}
	r.expect(id, job.Ready)
	r.touch("go")
	r.expect(id, job.Heartbeat)
	r.awaitLog("still here")
}

func TestASuccessorIsNotMissedForWantOfDescriptors(t *testing.T) {
	if !isolated(t, 0) {
		return
	}
	r := newRig(t, "process-tree")
	id, h := r.launchMoved(forking("sleep 600 & echo $! > next; sleep 600 & echo $! > pid"))
	next := r.identityIn("next")
	r.write("pid", strconv.Itoa(next.PID))
	restore := withoutDescriptors(t)
	must(t, syscall.Kill(h.Main.PID, syscall.SIGKILL))
	mustContain(t, r.expect(id, job.Unobserved).Detail, "pidfile", "file descriptors")
	restore()
	if main := r.await(id, job.Moved).Handle.Main; main != next {
		t.Errorf("the main process is %+v", main)
	}
}

func TestSignalsGetThroughWhenEvenTheReserveIsGone(t *testing.T) {
	if !isolated(t, 0) {
		return
	}
	const limit = 64
	must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}))
	r := newRig(t, "process-tree")
	id, _ := r.launch(shell("trap 'touch asked' TERM; echo $$ > main; while :; do sleep 0.01; done"), job.Ready)
	r.identityIn("main")
	r.forStops.Release()
	var leak reserve.Descriptors
	defer leak.Release()
	if leak.Fill(limit) == nil {
		t.Fatal("descriptors have not run out")
	}
	r.order(job.Terminate, id)
	eventually(t, "its stop signal", func() bool { return exists(r.path("asked")) })
	r.order(job.Kill, id)
	mustContain(t, r.expect(id, job.Exited).Detail, "SIGKILL")
	leak.Release()
	r.await(id, job.Empty)
}

func TestAReadyProbeThatCannotBeMadeIsShown(t *testing.T) {
	if !isolated(t, 0) {
		return
	}
	r := newRig(t, "process-tree")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, listener.Close())
	spec := shell("exec sleep 600")
	spec.Ready = apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{TCP: listener.Addr().String()}}
	id, _ := r.launch(spec, job.Started)
	restore := withoutDescriptors(t)
	mustContain(t, r.expect(id, job.Unobserved).Detail, "ready probe cannot be made", "file descriptors")
	restore()
	if said := r.expect(id, job.Unobserved).Detail; said != "" {
		t.Errorf("it still says %q", said)
	}
}

func TestANotifySocketThatIsTakenIsWaitedFor(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := shell(awaitFile("go") + "; " + notify("WATCHDOG=1") + "; exec sleep 600")
	spec.Heartbeat = time.Minute
	id, h := r.launch(spec, job.Ready)
	r.reopen()
	var holder *detector.NotifySocket
	eventually(t, "the name to be free", func() bool { holder, _ = detector.ListenNotify("@coppice/" + h.Marker); return holder != nil })
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
	mustContain(t, r.expect(id, job.Unobserved).Detail, "sd_notify", "in use")
	must(t, holder.Close())
	r.await(id, job.Ready)
	r.touch("go")
	r.expect(id, job.Heartbeat)
}

func TestAStartWaitsForASilentNameService(t *testing.T) {
	needRoot(t)
	r := newRig(t, "process-tree")
	r.write("getent.text", "#!/bin/sh\ncd "+r.dir+"\ntest -e back || exec sleep 600\necho remote:x:4321:4321::/:/bin/sh\n")
	must(t, exec.Command("install", "-D", r.path("getent.text"), r.path("bin/getent")).Run())
	t.Setenv("PATH", r.path("bin")+":"+os.Getenv("PATH"))
	spec := shell("id -u")
	spec.User = "remote"
	id := r.begin(spec)
	mustContain(t, r.expect(id, job.Thwarted).Detail, "name service for users")
	r.touch("back")
	r.expect(id, job.Prepared)
	r.order(job.Release, id)
	if said := r.expect(id, job.Thwarted).Detail; said != "" {
		t.Errorf("it still says %q", said)
	}
	r.expect(id, job.Ready)
	r.expectEnd(id, "4321")
}
