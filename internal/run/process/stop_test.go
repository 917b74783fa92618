package process_test

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/sys/reserve"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
)

// stubborn starts a descendant that leaves its session, loses its parent,
// clears its environment and ignores SIGTERM.
const stubborn = `(setsid env -i /bin/sh -c 'trap "" TERM; echo $$ >orphan; exec /bin/sleep 600' &); `

func TestOrphanIsGoneBeforeEmpty(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		bystander := Stranger(t)
		for _, how := range []string{"terminate", "kill main", "adopt"} {
			_ = os.Remove(r.Path("orphan"))
			spec := Shell(stubborn + "exec sleep 600")
			id, h := r.Launch(spec, job.Ready)
			orphan := r.IdentityIn("orphan")
			switch how {
			case "terminate":
				r.Order(job.Terminate, id)
			case "kill main":
				Must(t, syscall.Kill(h.Main.PID, syscall.SIGKILL))
			case "adopt":
				r.Close()
				Must(t, syscall.Kill(h.Main.PID, syscall.SIGKILL))
				_, err := syscall.Wait4(h.Main.PID, nil, 0, nil)
				Must(t, err)
				r.Open(r.Config)
				r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
			}
			r.Expect(id, job.Exited)
			r.Order(job.Terminate, id)
			r.ExpectQuiet(id)
			if !Running(orphan) || !AnyLeft(h) {
				t.Fatalf("%s: the orphan should have outlived SIGTERM", how)
			}
			r.Order(job.Kill, id)
			r.Expect(id, job.Empty)
			if Running(orphan) || !Running(bystander) {
				t.Fatalf("%s: orphan runs: %t, bystander runs: %t", how, Running(orphan), Running(bystander))
			}
		}
	})
}

func TestKillFindsChildWithoutAnyMark(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		id, _ := r.Launch(Shell(`setsid env -i /bin/sh -c 'ulimit -m 999999; echo $$ >child; exec /bin/sleep 600' & wait`), job.Ready)
		child := r.IdentityIn("child")
		r.Order(job.Kill, id)
		r.ExpectEnd(id, "was killed by SIGKILL")
		if Running(child) {
			t.Error("the child is left")
		}
	})
}

func TestKillCatchesProcessThatKeepsForking(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		// Each generation starts the next and exits; the count ends it anyhow.
		Must(t, os.WriteFile(r.Path("hop"), []byte("#!/bin/sh\necho >>hops\n[ $1 -lt 20000 ] && ./hop $(($1+1)) &\n"), 0o755))
		id, _ := r.Launch(Shell("./hop 0"), job.Ready)
		r.Expect(id, job.Exited)
		await.Until(t, "some generations", func() bool { return r.Size("hops") > 100 })
		r.ExpectQuiet(id)
		r.Order(job.Kill, id)
		r.Expect(id, job.Empty)
		atEmpty := r.Size("hops")
		r.ExpectQuiet(id)
		if r.Size("hops") != atEmpty {
			t.Error("it went on after Empty")
		}
	})
}

func TestTerminateReachesStoppedAndLeftoverProcesses(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Shell(`setsid sh -c 'trap "echo clean >bye; exit" USR1; echo $$ >child; while :; do sleep 1; done' &`)
		spec.StopSignal = "USR1"
		id, _ := r.Launch(spec, job.Ready)
		r.Expect(id, job.Exited)
		Must(t, syscall.Kill(r.IdentityIn("child").PID, syscall.SIGSTOP))
		r.Order(job.Terminate, id)
		r.Expect(id, job.Empty)
		if !Exists(r.Path("bye")) {
			t.Error("the stop signal was not handled")
		}
	})
}

func TestKillNeedsNobodyToReadEvents(t *testing.T) {
	r := NewRunner(t, "process-tree")
	id, h := r.Prepare(Shell("echo $$ >main; exec sleep 600"))
	for len(r.Events()) < cap(r.Events()) {
		r.Host.Emit(t.Context(), job.Event{})
	}
	r.Order(job.Release, id)
	r.IdentityIn("main")
	r.Order(job.Kill, id)
	await.Until(t, "the kill", func() bool { return !Running(h.Main) })
}

func TestOrphansAreReapedAndOtherChildrenAreNot(t *testing.T) {
	r := NewRunner(t, "process-tree")
	var own []*exec.Cmd
	for _, setsid := range []bool{false, true} {
		command := exec.Command("/bin/sh", "-c", "exit 7")
		command.SysProcAttr = &syscall.SysProcAttr{Setsid: setsid}
		Must(t, command.Start())
		own = append(own, command)
		id, err := detector.Identify(command.Process.Pid)
		Must(t, err)
		await.Until(t, "its exit", func() bool { return !Running(id) })
	}
	r.Launch(Shell(stubborn+"exec sleep 600"), job.Ready)
	orphan := r.IdentityIn("orphan")
	await.Until(t, "the orphan to come to us", func() bool {
		entry, _ := detector.Inspect(orphan.PID)
		return entry.Parent == os.Getpid()
	})
	Must(t, syscall.Kill(orphan.PID, syscall.SIGKILL))
	await.Until(t, "the orphan to be reaped", func() bool { return Reaped(orphan) })
	for _, command := range own {
		if exit, ok := errors.AsType[*exec.ExitError](command.Wait()); !ok || exit.ExitCode() != 7 {
			t.Errorf("the exit status was stolen: %v", exit)
		}
	}
}

func TestDestroyEndsEverythingAndCanBeRepeated(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		id, h := r.Launch(Shell(stubborn+"exec sleep 600"), job.Ready)
		orphan := r.IdentityIn("orphan")
		if !AnyLeft(h) {
			t.Fatal("not alive")
		}
		Must(t, Destroy(t.Context(), h))
		if Running(orphan) || Running(h.Main) || AnyLeft(h) {
			t.Error("something is left")
		}
		Must(t, Destroy(t.Context(), h))
		Must(t, Destroy(t.Context(), job.Handle{}))
		r.ExpectEnd(id, "was killed by SIGKILL")
	})
}

func TestSignalsGetThroughWhenEvenTheReserveIsGone(t *testing.T) {
	if !Isolated(t, 0) {
		return
	}
	const limit = 64
	Must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}))
	r := NewRunner(t, "process-tree")
	id, _ := r.Launch(Shell("trap 'touch asked' TERM; echo $$ > main; while :; do sleep 0.01; done"), job.Ready)
	r.IdentityIn("main")
	r.Host.StopReserve.Release()
	var leak reserve.Descriptors
	defer leak.Release()
	if leak.Fill(limit) == nil {
		t.Fatal("descriptors have not run out")
	}
	r.Order(job.Terminate, id)
	await.Until(t, "its stop signal", func() bool { return Exists(r.Path("asked")) })
	r.Order(job.Kill, id)
	MustContain(t, r.Expect(id, job.Exited).Detail, "SIGKILL")
	leak.Release()
	r.Await(id, job.Empty)
}

// worker notes a SIGTERM in the file "signalled", and ends by itself once there is a file "done".
var worker = `sh -c 'trap "echo >signalled; exit" TERM; echo $$ >worker; ` + AwaitFile("done") + `' & `

func TestStopScopeMainLeavesTheWorkersToFinish(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Shell(worker + "exec sleep 600")
		spec.StopMainOnly = true
		id, _ := r.Launch(spec, job.Ready)
		Must(t, syscall.Kill(r.IdentityIn("worker").PID, syscall.SIGSTOP))
		r.Order(job.Terminate, id)
		MustContain(t, r.Expect(id, job.Exited).Detail, "SIGTERM")
		r.ExpectQuiet(id)
		r.Touch("done")
		if r.Expect(id, job.Empty); Exists(r.Path("signalled")) {
			t.Error("the worker got the signal")
		}
	})
}

func TestStopScopeMainSignalsWhatACrashHasLeft(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Shell(worker + "exec sleep 600")
		spec.StopMainOnly = true
		id, h := r.Launch(spec, job.Ready)
		r.IdentityIn("worker")
		Must(t, syscall.Kill(h.Main.PID, syscall.SIGKILL))
		r.Expect(id, job.Exited)
		r.Order(job.Terminate, id)
		if r.Expect(id, job.Empty); !Exists(r.Path("signalled")) {
			t.Error("the worker got no signal")
		}
	})
}

func TestStopScopeMainReachesTheProgramOfAStringCommand(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		r.Write("master", `trap "echo >done" TERM; `+worker+"until wait; do :; done")
		spec := Shell("true && sh master 2>&1; echo >next")
		spec.StopMainOnly = true
		id, _ := r.Launch(spec, job.Ready)
		r.IdentityIn("worker")
		r.Order(job.Terminate, id)
		if r.ExpectEnd(id); Exists(r.Path("signalled")) || Exists(r.Path("next")) {
			t.Error("the worker got the signal, or the shell went on")
		}
	})
}
