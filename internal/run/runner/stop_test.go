package runner

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"coppice/detector"
	"coppice/internal/core/job"
)

// stubborn starts a descendant that leaves its session, loses its parent,
// clears its environment and ignores SIGTERM.
const stubborn = `(setsid env -i /bin/sh -c 'trap "" TERM; echo $$ >orphan; exec /bin/sleep 600' &); `

func TestOrphanIsGoneBeforeEmpty(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		bystander := stranger(t)
		for _, how := range []string{"terminate", "kill main", "adopt"} {
			_ = os.Remove(r.path("orphan"))
			spec := shell(stubborn + "exec sleep 600")
			id, h := r.launch(spec, job.Ready)
			orphan := r.identityIn("orphan")
			switch how {
			case "terminate":
				r.order(job.Terminate, id)
			case "kill main":
				must(t, syscall.Kill(h.Main.PID, syscall.SIGKILL))
			case "adopt":
				r.Close()
				must(t, syscall.Kill(h.Main.PID, syscall.SIGKILL))
				_, err := syscall.Wait4(h.Main.PID, nil, 0, nil)
				must(t, err)
				r.open(r.cfg)
				r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
			}
			r.expect(id, job.Exited)
			r.order(job.Terminate, id)
			r.expectQuiet(id)
			if !running(orphan) || !anyLeft(h) {
				t.Fatalf("%s: the orphan should have outlived SIGTERM", how)
			}
			r.order(job.Kill, id)
			r.expect(id, job.Empty)
			if running(orphan) || !running(bystander) {
				t.Fatalf("%s: orphan runs: %t, bystander runs: %t", how, running(orphan), running(bystander))
			}
		}
	})
}

func TestKillFindsChildWithoutAnyMark(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		id, _ := r.launch(shell(`setsid env -i /bin/sh -c 'ulimit -m 999999; echo $$ >child; exec /bin/sleep 600' & wait`), job.Ready)
		child := r.identityIn("child")
		r.order(job.Kill, id)
		r.expectEnd(id, "was killed by SIGKILL")
		if running(child) {
			t.Error("the child is left")
		}
	})
}

func TestKillCatchesProcessThatKeepsForking(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		// Each generation starts the next and exits; the count ends it anyhow.
		must(t, os.WriteFile(r.path("hop"), []byte("#!/bin/sh\necho >>hops\n[ $1 -lt 20000 ] && ./hop $(($1+1)) &\n"), 0o755))
		id, _ := r.launch(shell("./hop 0"), job.Ready)
		r.expect(id, job.Exited)
		eventually(t, "some generations", func() bool { return r.size("hops") > 100 })
		r.expectQuiet(id)
		r.order(job.Kill, id)
		r.expect(id, job.Empty)
		atEmpty := r.size("hops")
		r.expectQuiet(id)
		if r.size("hops") != atEmpty {
			t.Error("it went on after Empty")
		}
	})
}

func TestTerminateReachesStoppedAndLeftoverProcesses(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := shell(`setsid sh -c 'trap "echo clean >bye; exit" USR1; echo $$ >child; while :; do sleep 1; done' &`)
		spec.StopSignal = "USR1"
		id, _ := r.launch(spec, job.Ready)
		r.expect(id, job.Exited)
		must(t, syscall.Kill(r.identityIn("child").PID, syscall.SIGSTOP))
		r.order(job.Terminate, id)
		r.expect(id, job.Empty)
		if !exists(r.path("bye")) {
			t.Error("the stop signal was not handled")
		}
	})
}

func TestKillNeedsNobodyToReadEvents(t *testing.T) {
	r := newRig(t, "process-tree")
	id, h := r.prepare(shell("echo $$ >main; exec sleep 600"))
	for len(r.events) < cap(r.events) {
		r.events <- job.Event{}
	}
	r.order(job.Release, id)
	r.identityIn("main")
	r.order(job.Kill, id)
	eventually(t, "the kill", func() bool { return !running(h.Main) })
}

func TestOrphansAreReapedAndOtherChildrenAreNot(t *testing.T) {
	r := newRig(t, "process-tree")
	var own []*exec.Cmd
	for _, setsid := range []bool{false, true} {
		command := exec.Command("/bin/sh", "-c", "exit 7")
		command.SysProcAttr = &syscall.SysProcAttr{Setsid: setsid}
		must(t, command.Start())
		own = append(own, command)
		id, err := detector.Identify(command.Process.Pid)
		must(t, err)
		eventually(t, "its exit", func() bool { return !running(id) })
	}
	r.launch(shell(stubborn+"exec sleep 600"), job.Ready)
	orphan := r.identityIn("orphan")
	eventually(t, "the orphan to come to us", func() bool {
		entry, _ := detector.Inspect(orphan.PID)
		return entry.Parent == os.Getpid()
	})
	must(t, syscall.Kill(orphan.PID, syscall.SIGKILL))
	eventually(t, "the orphan to be reaped", func() bool { return reaped(orphan) })
	for _, command := range own {
		if exit, ok := errors.AsType[*exec.ExitError](command.Wait()); !ok || exit.ExitCode() != 7 {
			t.Errorf("the exit status was stolen: %v", exit)
		}
	}
}

func TestDestroyEndsEverythingAndCanBeRepeated(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		id, h := r.launch(shell(stubborn+"exec sleep 600"), job.Ready)
		orphan := r.identityIn("orphan")
		if !anyLeft(h) {
			t.Fatal("not alive")
		}
		must(t, Destroy(t.Context(), h))
		if running(orphan) || running(h.Main) || anyLeft(h) {
			t.Error("something is left")
		}
		must(t, Destroy(t.Context(), h))
		must(t, Destroy(t.Context(), job.Handle{}))
		r.expectEnd(id, "was killed by SIGKILL")
	})
}

func TestSweepEndsOnlyWhatWasLeftInThisFolder(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		neighbour := newRig(t, r.Containment())
		_, theirs := neighbour.launch(shell("exec sleep 600"), job.Ready)
		_, lost := r.launch(shell(`(setsid env -i /bin/sh -c 'echo $$ >orphan; exec /bin/sleep 600' &); trap 'echo >polite; exit' TERM; echo $$ >main; sleep 600 & wait`), job.Ready)
		orphan := r.identityIn("orphan")
		r.identityIn("main")
		r.Close()
		must(t, os.RemoveAll(r.cfg.Dir))
		r.open(r.cfg)
		_, current := r.launch(shell("exec sleep 600"), job.Ready)

		count, err := r.Sweep(t.Context())
		must(t, err)
		got := []bool{running(lost.Main), running(orphan), running(theirs.Main), running(current.Main), exists(r.fifoPath(current.Marker)), exists(r.path("polite"))}
		if want := []bool{false, false, true, true, true, true}; count < 2 || !slices.Equal(got, want) {
			t.Errorf("count %d, got %v, want %v", count, got, want)
		}
	})
}

func TestSweepKillsWhatIgnoresTerm(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		id, _ := r.launch(shell(stubborn), job.Ready)
		orphan := r.identityIn("orphan")
		r.expect(id, job.Exited) // or the shell would be found too
		r.reopen()
		count, err := r.sweep(t.Context(), r.jobOwner, patience/1000)
		if got := fmt.Sprint(count, err, running(orphan)); got != "1 <nil> false" {
			t.Errorf("count, error, running: %s", got)
		}
	})
}
