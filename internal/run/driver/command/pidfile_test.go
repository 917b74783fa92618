package command_test

import (
	"context"
	"fmt"
	"strconv"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"coppice/internal/core/job"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
)

func TestDaemonIsFollowedAndAdopted(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		bystander := Stranger(t)
		r.Write("pid", fmt.Sprintln(bystander.PID))
		// The helper is older than the daemon, and must still count as a member.
		spec := Forking("setsid sleep 600 & echo $! > helper; sleep 0.03; env -i setsid sh -c '" + AwaitFile("go") + "; echo $$ > pid; exec sleep 600' &")
		id, _ := r.Launch(spec, job.Started)
		helper := r.IdentityIn("helper")
		r.ExpectQuiet(id)
		r.Touch("go")
		h := r.Expect(id, job.Moved).Handle
		if r.Expect(id, job.Ready); h.Main != r.IdentityIn("pid") {
			t.Fatalf("it follows %v", h.Main)
		}
		r.Reopen()
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
		r.Expect(id, job.Ready)
		Must(t, unix.Kill(h.Main.PID, unix.SIGKILL))
		r.Expect(id, job.Exited)
		r.ExpectQuiet(id)
		r.Order(job.Terminate, id)
		r.Expect(id, job.Empty)
		if Running(helper) || !Running(bystander) || Exists(r.Path("pid")) {
			t.Errorf("helper runs: %t, bystander runs: %t, pidfile exists: %t", Running(helper), Running(bystander), Exists(r.Path("pid")))
		}
	})
}

func TestLauncherThatLeavesNoDaemon(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		for script, words := range map[string]string{"echo oops; exit 3": "code 3", "true": "does not exist"} {
			id, _ := r.Launch(Forking(script), job.Started)
			if r.ExpectEnd(id, words).OK {
				t.Errorf("%q counts as a normal end", script)
			}
		}
	})
}

func TestDaemonHandsOverThroughItsPidfile(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		id, _ := r.LaunchMoved(Forking("(" + AwaitFile("go") + "; sleep 600 & echo $! > pid) & echo $! > pid"))
		r.Touch("go")
		h := r.Expect(id, job.Moved).Handle
		Must(t, Destroy(context.Background(), h))
		r.ExpectEnd(id)
	})
}

func TestHandoverWithNoMonitorIsFollowed(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Forking("(" + AwaitFile("go") + "; sleep 600 & echo $! > pid) & echo $! > pid")
		id, h := r.LaunchMoved(spec)
		r.Close()
		r.Touch("go")
		await.Until(t, "the first daemon to end", func() bool { return !Running(h.Main) })
		r.Open(r.Config)
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
		if main := r.Expect(id, job.Moved).Handle.Main; main != r.IdentityIn("pid") {
			t.Fatalf("it follows %v", main)
		}
		r.Expect(id, job.Ready)
		r.ExpectQuiet(id)
	})
}

func TestASuccessorIsNotMissedForWantOfDescriptors(t *testing.T) {
	if !Isolated(t, 0) {
		return
	}
	r := NewRunner(t, "process-tree")
	id, h := r.LaunchMoved(Forking("sleep 600 & echo $! > next; sleep 600 & echo $! > pid"))
	next := r.IdentityIn("next")
	r.Write("pid", strconv.Itoa(next.PID))
	restore := WithoutDescriptors(t)
	Must(t, syscall.Kill(h.Main.PID, syscall.SIGKILL))
	MustContain(t, r.Expect(id, job.Unobserved).Detail, "pidfile", "file descriptors")
	restore()
	if main := r.Await(id, job.Moved).Handle.Main; main != next {
		t.Errorf("the main process is %+v", main)
	}
}
