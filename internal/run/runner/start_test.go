package runner

import (
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
)

func TestExitIsReportedWithLastOutput(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := shell(`seq 5000; printf '\033[31mbad\033[0m password %s\n' "$SECRET" >&2; exit 3`)
		spec.Env = map[string]string{"SECRET": "open sesame"}
		id, h := r.launch(spec, job.Ready)
		exited := r.expectEnd(id)
		want := regexp.MustCompile(`^exited with code 3 after [0-9.]+m?s; last output: 4998 \| 4999 \| 5000 \| bad password \$SECRET$`)
		if exited.OK || !want.MatchString(exited.Detail) {
			t.Errorf("got %+v", exited)
		}
		if !reaped(h.Main) || exists(h.Cgroup) || anyLeft(h) {
			t.Error("the process or its cgroup is left")
		}
		mustContain(t, r.awaitLog("password"), "1\n2\n3\n")
		eventually(t, "the FIFO to go", func() bool { return !exists(r.fifoPath(h.Marker)) })
	})
}

func TestOneshotIsNeverReady(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := shell("true")
	spec.Oneshot = true
	id, _ := r.launch(spec, job.Started)
	if exited := r.expectEnd(id, "exited with code 0"); !exited.OK {
		t.Errorf("got %+v", exited)
	}
}

func TestAdviceOnExit(t *testing.T) {
	for advised, specs := range map[bool][]apptree.Process{
		true:  {{Restart: apptree.RestartAlways}},
		false: {{Restart: apptree.RestartOnFailure}, {Restart: apptree.RestartAlways, Oneshot: true}, {Restart: apptree.RestartAlways, Pidfile: "pid"}},
	} {
		for _, spec := range specs {
			spec.Kind = apptree.KindCommand
			task := &task{stopping: t.Context(), began: time.Now().Add(time.Hour)}
			task.latest.Store(&spec)
			if advice := task.adviceOnExit(detector.Exit{Known: true}); (advice != "") != advised {
				t.Errorf("%+v: got %q", spec, advice)
			}
		}
	}
}

func TestHeldJobNeverRuns(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		for _, verb := range []job.Verb{job.Terminate, job.Kill} {
			id, _ := r.prepare(shell("touch ran"))
			r.order(verb, id)
			r.order(job.Release, id)
			r.expectEnd(id, stoppedEarly)
		}
		id, h := r.prepare(shell("touch ran"))
		must(t, Destroy(t.Context(), h))
		r.expectEnd(id, "was killed by SIGKILL before it started")

		_, h = r.prepare(shell("touch ran"))
		r.Close()
		if !reaped(h.Main) || exists(r.path("ran")) {
			t.Error("a held job ran, or outlived Close")
		}
	})
}

func TestFailedStartsNameCauseAndRemedy(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		must(t, os.WriteFile(r.path("text"), []byte("true\n"), 0o644))
		must(t, os.WriteFile(r.path("bare"), []byte("true\n"), 0o755))
		must(t, os.WriteFile(r.path("crlf"), []byte("#!/bin/sh\r\n"), 0o755))
		for want, spec := range map[string]apptree.Process{
			"not found in PATH; install it":              {Command: []string{"no-such-program"}},
			"not found in PATH; give each argument":      {Command: []string{"sleep 100"}},
			"not found in PATH; write ./bare":            {Command: []string{"bare"}},
			"no such file or directory; install it":      {Command: []string{"/no/such"}},
			"permission denied; make it an executable":   {Command: []string{"./text"}},
			"exec format error; give a script a #! line": {Command: []string{"./bare"}},
			"its interpreter is not":                     {Command: []string{"./crlf"}},
			"cannot enter the folder " + r.path("none"):  {Command: []string{"true"}, Dir: "none"},
			"holds a NUL byte":                           {Command: []string{"true", "a\x00b"}},
		} {
			spec.Name = "app"
			id, _ := r.prepare(&spec)
			r.order(job.Release, id)
			if r.expectEnd(id, "could not start: ", want).OK {
				t.Errorf("%s: counted as success", want)
			}
		}
		for want, spec := range map[string]apptree.Process{
			`no user "no-such-user"; create it`:   {User: "no-such-user"},
			`no user "4294967295"`:                {User: "4294967295"},
			`no group "no-such-group"; create it`: {Group: "no-such-group"},
		} {
			spec.Name, spec.Command = "app", []string{"true"}
			r.expectEnd(r.begin(&spec), want)
		}
	})
}

func TestJobStartsClean(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", "@the-monitor's-own")
	t.Setenv("LC_PAPER", "C")
	signal.Ignore(syscall.SIGHUP, syscall.SIGTTIN)
	defer signal.Reset(syscall.SIGHUP, syscall.SIGTTIN)
	leak, err := unix.FcntlInt(0, unix.F_DUPFD, 50)
	must(t, err)
	defer unix.Close(leak)

	inBothModes(t, func(t *testing.T, r *rig) {
		odd := "a=b\n\xff '$x'"
		_, h := r.launch(&apptree.Process{Name: "app", Command: []string{"sleep", "600"}, Env: map[string]string{"ODD": odd, "COPPICE_NAME": "forged"}}, job.Ready)
		proc := fmt.Sprintf("/proc/%d/", h.Main.PID)
		var environ []byte
		eventually(t, "the exec to finish", func() bool {
			environ, _ = os.ReadFile(proc + "environ")
			fds, _ := os.ReadDir(proc + "fd")
			return len(environ) > 0 && len(fds) == 3
		})
		env := strings.Split(strings.TrimSuffix(string(environ), "\x00"), "\x00")
		for _, want := range []string{"ODD=" + odd, "COPPICE_NAME=app", "COPPICE_HOST=h1", "COPPICE_INCARNATION=1", "LC_PAPER=C", "PATH=" + os.Getenv("PATH")} {
			if !slices.Contains(env, want) {
				t.Errorf("%q lacks %q", env, want)
			}
		}
		allowed := regexp.MustCompile(`^(ODD|PATH|HOME|USER|LOGNAME|LANG|TZ|TMPDIR|LC_\w+|COPPICE_\w+)=`)
		if extra := slices.DeleteFunc(env, allowed.MatchString); len(extra) > 0 {
			t.Errorf("inherited %q", extra)
		}
		status, _ := os.ReadFile(proc + "status")
		mustContain(t, string(status), "SigBlk:\t0000000000000000", "SigIgn:\t0000000000000000")
		if sid, _ := unix.Getsid(h.Main.PID); sid != h.Main.PID {
			t.Errorf("session %d", sid)
		}
		stdin, _ := os.Readlink(proc + "fd/0")
		cwd, _ := os.Readlink(proc + "cwd")
		if stdin != os.DevNull || cwd != r.dir {
			t.Errorf("stdin %s, cwd %s", stdin, cwd)
		}
	})
}

func TestJobRunsAsItsUser(t *testing.T) {
	needRoot(t)
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := shell(`echo "$(id -un) $(id -G) $USER $LOGNAME" >/dev/stdout`)
		spec.User, spec.Group = "nobody", "4242"
		id, _ := r.launch(spec, job.Ready)
		exited := r.expectEnd(id, "code 0", "last output: nobody 4242 ", " nobody nobody")
		if strings.Contains(exited.Detail, " 0 nobody") {
			t.Errorf("kept root's group: %s", exited.Detail)
		}
	})
}

func TestBlockedStartHoldsUpNothing(t *testing.T) {
	r := newRig(t, "process-tree")
	// A turn that is taken stands for a read that hangs.
	turn := make(chan struct{}, 1)
	turn <- struct{}{}
	r.reading[r.path("hung")] = turn
	spec := shell("true")
	spec.EnvFiles = []apptree.EnvFile{{Path: "hung"}}
	id := r.begin(spec)
	r.expectQuiet(id)
	r.order(job.Kill, id)
	r.expectEnd(id, stoppedEarly)
}

func TestJobRunsWithoutItsOutputFolders(t *testing.T) {
	r := newRig(t, "process-tree")
	must(t, os.RemoveAll(r.cfg.Dir))
	id, _ := r.launch(shell("seq 100000"), job.Ready)
	r.expectEnd(id, "exited with code 0")
}

func TestDescriptorsAndThreadsStayFlat(t *testing.T) {
	descriptors := func() int {
		fds, _ := os.ReadDir("/proc/self/fd")
		return len(fds)
	}
	inBothModes(t, func(t *testing.T, r *rig) {
		const jobs = 100
		threads := pprof.Lookup("threadcreate")
		fdsBefore, threadsBefore, goroutinesBefore := descriptors(), threads.Count(), runtime.NumGoroutine()
		var ids []job.ID
		for range jobs {
			id, _ := r.launch(shell("echo up; exec sleep 600"), job.Ready)
			ids = append(ids, id)
		}
		eventually(t, "two descriptors for each job, and one to wait for all", func() bool { return descriptors() <= fdsBefore+2*jobs+1 })
		eventually(t, "one goroutine for each silent job", func() bool { return runtime.NumGoroutine() <= goroutinesBefore+jobs+1 })
		if grown := threads.Count() - threadsBefore; grown > jobs/4+runtime.GOMAXPROCS(0) {
			t.Errorf("%d more threads for %d jobs", grown, jobs)
		}
		for _, id := range ids {
			r.order(job.Terminate, id)
		}
		for _, id := range ids {
			r.expectEnd(id, "SIGTERM")
		}
		eventually(t, "descriptors and goroutines to go", func() bool {
			return descriptors() <= fdsBefore && runtime.NumGoroutine() <= goroutinesBefore
		})
	})
}

// BenchmarkRestart measures from a job's death to its successor's exec.
func BenchmarkRestart(b *testing.B) {
	for _, mode := range []string{"cgroup", "process-tree"} {
		b.Run(mode, func(b *testing.B) {
			r := newRig(b, mode)
			spec := &apptree.Process{Name: "app", Command: []string{"sleep", "600"}}
			id, h := r.launch(spec, job.Ready)
			for b.Loop() {
				must(b, unix.Kill(h.Main.PID, unix.SIGKILL))
				r.expectEnd(id)
				id, h = r.launch(spec, job.Ready)
			}
		})
	}
}
