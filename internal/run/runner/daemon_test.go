package runner

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
)

func forking(script string) *apptree.Process {
	spec := shell(script)
	spec.Pidfile = "pid"
	return spec
}

func TestDaemonIsFollowedAndAdopted(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		bystander := stranger(t)
		r.write("pid", fmt.Sprintln(bystander.PID))
		// The helper is older than the daemon, and must still count as a member.
		spec := forking("setsid sleep 600 & echo $! > helper; sleep 0.03; env -i setsid sh -c '" + awaitFile("go") + "; echo $$ > pid; exec sleep 600' &")
		id, _ := r.launch(spec, job.Started)
		helper := r.identityIn("helper")
		r.expectQuiet(id)
		r.touch("go")
		h := r.expect(id, job.Moved).Handle
		if r.expect(id, job.Ready); h.Main != r.identityIn("pid") {
			t.Fatalf("it follows %v", h.Main)
		}
		r.reopen()
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
		r.expect(id, job.Ready)
		must(t, unix.Kill(h.Main.PID, unix.SIGKILL))
		r.expect(id, job.Exited)
		r.expectQuiet(id)
		r.order(job.Terminate, id)
		r.expect(id, job.Empty)
		if running(helper) || !running(bystander) || exists(r.path("pid")) {
			t.Errorf("helper runs: %t, bystander runs: %t, pidfile exists: %t", running(helper), running(bystander), exists(r.path("pid")))
		}
	})
}

func TestLauncherThatLeavesNoDaemon(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		for script, words := range map[string]string{"echo oops; exit 3": "code 3", "true": "does not exist"} {
			id, _ := r.launch(forking(script), job.Started)
			if r.expectEnd(id, words).OK {
				t.Errorf("%q counts as a normal end", script)
			}
		}
	})
}

func TestDaemonHandsOverThroughItsPidfile(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		id, _ := r.launchMoved(forking("(" + awaitFile("go") + "; sleep 600 & echo $! > pid) & echo $! > pid"))
		r.touch("go")
		h := r.expect(id, job.Moved).Handle
		must(t, Destroy(context.Background(), h))
		r.expectEnd(id)
	})
}

func TestHandoverWithNoMonitorIsFollowed(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := forking("(" + awaitFile("go") + "; sleep 600 & echo $! > pid) & echo $! > pid")
		id, h := r.launchMoved(spec)
		r.Close()
		r.touch("go")
		eventually(t, "the first daemon to end", func() bool { return !running(h.Main) })
		r.open(r.cfg)
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
		if main := r.expect(id, job.Moved).Handle.Main; main != r.identityIn("pid") {
			t.Fatalf("it follows %v", main)
		}
		r.expect(id, job.Ready)
		r.expectQuiet(id)
	})
}

func TestMainPIDMustBeAMember(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := shell(notify(fmt.Sprint("MAINPID=", stranger(t).PID), "READY=1") + "; " + awaitFile("go") + "; sleep 600 & echo $! > next; exec env " + notify("MAINPID=$!"))
		spec.Ready.Kind = apptree.ReadyNotify
		id, _ := r.launch(spec, job.Started)
		r.expect(id, job.Ready)
		r.expectQuiet(id)
		r.touch("go")
		if main := r.expect(id, job.Moved).Handle.Main; main != r.identityIn("next") {
			t.Fatalf("it follows %v", main)
		}
		r.expectQuiet(id)
		r.order(job.Terminate, id)
		r.expectEnd(id)
	})
}

func TestMainPIDComesBeforeTheReadyBesideIt(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := shell("sleep 600 & " + notify("\"READY=1\nMAINPID=$!\"") + "; wait")
	spec.Ready.Kind = apptree.ReadyNotify
	for range 10 {
		id, _ := r.launchMoved(spec)
		r.order(job.Kill, id)
		r.expectEnd(id)
	}
}

func TestFloodOfStatusIsThinnedToItsLast(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := shell(notify("WATCHDOG_USEC=5000000", "EXTEND_TIMEOUT_USEC=7000000", "$(seq -f STATUS=%g 500)", "STATUS=$KEY") + "; exec sleep 600")
	spec.Ready.Kind, spec.Env = apptree.ReadyNotify, map[string]string{"KEY": "very-secret"}
	id, _ := r.launch(spec, job.Started)
	if pace, more := r.expect(id, job.Repaced).Period, r.expect(id, job.Extended).Period; pace != 5*time.Second || more != 7*time.Second {
		t.Errorf("got %s and %s", pace, more)
	}
	for heard := 0; r.expect(id, job.Said).Detail != "$KEY"; heard++ {
		if heard > 30 {
			t.Fatal("too many were passed on")
		}
	}
}

func TestStopCommand(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		stopWith := func(script string) job.ID {
			spec := shell("trap 'exit 0' USR1; sleep 600 & echo $$ > main; wait")
			must(t, os.RemoveAll(r.path("main")))
			id, _ := r.launch(spec, job.Ready)
			r.identityIn("main")
			amended := *spec
			amended.StopCommand = shell(script).Command
			r.Do(job.Action{Verb: job.Amend, ID: id, Spec: &amended})
			r.order(job.Terminate, id)
			return id
		}
		r.expectEnd(stopWith("echo asking; kill -USR1 $MAINPID"), "code 0")
		r.awaitLog("asking")
		r.expectEnd(stopWith("exit 1"), "SIGTERM")

		id := stopWith("echo $$ > stopper; kill -USR1 $MAINPID; exec sleep 600")
		stopper := r.identityIn("stopper")
		r.expect(id, job.Exited)
		r.expectQuiet(id)
		r.order(job.Kill, id)
		if r.expect(id, job.Empty); running(stopper) {
			t.Error("the stop command is left")
		}
	})
}

func TestSurroundingsReachTheJob(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := shell(`echo "$(umask) $(ulimit -Sn) $(ulimit -Hn) $(ulimit -v) $BOTH $KEY"`)
	spec.Umask, spec.Env, spec.Log.File = new(fs.FileMode(0o27)), map[string]string{"BOTH": "env"}, "deep/own.log"
	spec.Limits = map[apptree.Resource]apptree.Limit{"nofile": {Soft: 50, Hard: 60}, "as": {Soft: 64 << 20, Hard: 64 << 20}}
	spec.EnvFiles = []apptree.EnvFile{{Path: "absent", Optional: true}, {Path: "vars"}}
	for _, key := range []string{"first secret", "second secret"} {
		r.write("vars", "BOTH=file\nKEY='"+key+"'\n")
		id, _ := r.launch(spec, job.Ready)
		r.expectEnd(id, "0027 50 60 65536 env $KEY")
		eventually(t, "the output", func() bool {
			data, _, err := ReadLog(r.cfg.Dir, "app", spec, r.dir, LogPosition{}, 1, 100)
			return err == nil && string(data) == "0027 50 60 65536 env "+key+"\n"
		})
	}
	if !exists(r.path("deep/own.log")) {
		t.Error("the log is elsewhere")
	}
}

func TestAmendedMemoryBoundCoversTheTree(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := shell("(setsid dd if=/dev/zero bs=32M count=1 | sleep 600 &); exec sleep 600")
		id, _ := r.launch(spec, job.Ready)
		amended := *spec
		amended.MaxMemory = 16 << 20
		r.Do(job.Action{Verb: job.Amend, ID: id, Spec: &amended})
		mustContain(t, r.expect(id, job.Hung).Detail, "max_memory of 16.0 MiB")
	})
}

func TestCPUIsAveragedOverItsWindow(t *testing.T) {
	bound := apptree.CPUBound{Percent: 90, For: 4 * time.Second}
	// Each digit is the tenths of a core used in one second; x is a whole core.
	for load, want := range map[string]int{"xxxxxx": 4, "xxx0xxx0xxx": -1, "00xx7xx": 6, "8888888": -1} {
		var history cpuHistory
		var spent time.Duration
		history.excess(time.Unix(0, 0), detector.Usage{}, bound)
		got := -1
		for i := 0; i < len(load) && got < 0; i++ {
			spent += time.Duration(strings.IndexByte("0123456789x", load[i])) * 100 * time.Millisecond
			if history.excess(time.Unix(int64(i+1), 0), detector.Usage{CPU: spent}, bound) != "" {
				got = i + 1
			}
		}
		if got != want {
			t.Errorf("%s: hung after second %d; want %d", load, got, want)
		}
	}
}

func TestCPUOfAWorkerThatIsReapedLateCountsOnce(t *testing.T) {
	var history cpuHistory
	for i, step := range []struct{ own, reaped, total time.Duration }{
		{100, 0, 100},
		{1, 0, 100},   // the worker is a zombie
		{2, 100, 102}, // it is reaped, and had spent one more
		{2, 110, 112}, // others came and went between two looks
		{52, 110, 162},
		{2, 110, 162}, // an orphan has ended, whom no member reaps
		{12, 110, 172},
	} {
		if history.add(detector.Usage{CPU: step.own, ReapedCPU: step.reaped}); history.total != step.total {
			t.Errorf("step %d: the total is %d; want %d", i, history.total, step.total)
		}
	}
}

func TestUnitIsWatchedButNotRun(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := &apptree.Process{Name: "app", Kind: apptree.KindUnit, Unit: "app.service",
		Ready:  apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{Command: []string{"test", "-e", "up"}}},
		Checks: []apptree.Check{{Probe: apptree.Probe{Command: []string{"true"}}, Every: time.Millisecond, Timeout: patience}},
	}
	id := r.begin(spec)
	r.expectEnd(id, "it is a unit")
	brief, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	early := r.AwaitReady(brief, id, spec, "")
	if r.touch("up"); early || !r.AwaitReady(t.Context(), id, spec, "") {
		t.Error("AwaitReady does not follow its probe")
	}
	r.Do(job.Action{Verb: job.Watch, ID: id, Spec: spec, Checks: []int{0}})
	if probed := r.expect(id, job.Probed); !probed.OK {
		t.Errorf("got %+v", probed)
	}
}

func TestJobThatOutlastsKillIsReported(t *testing.T) {
	r := newRig(t, "process-tree")
	id, _ := r.launchMoved(r.agent())
	r.write("on-stop", awaitFile("go"))
	r.order(job.Kill, id)
	mustContain(t, r.expect(id, job.StopFailed).Detail, "stop has not returned")
	r.touch("go")
	r.expectEnd(id)
}
