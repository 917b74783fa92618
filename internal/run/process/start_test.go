package process_test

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

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
	"coppice/internal/testing/expect"
)

func TestExitIsReportedWithLastOutput(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Shell(`seq 5000; printf '\033[31mbad\033[0m password %s\n' "$SECRET" >&2; exit 3`)
		spec.Env = map[string]string{"SECRET": "open sesame"}
		id, h := r.Launch(spec, job.Ready)
		exited := r.ExpectEnd(id)
		want := regexp.MustCompile(`^exited with code 3 after [0-9.]+m?s; last output: 4998 \| 4999 \| 5000 \| bad password \$SECRET$`)
		if exited.OK || !want.MatchString(exited.Detail) {
			t.Errorf("got %+v", exited)
		}
		if !Reaped(h.Main) || Exists(h.Cgroup) || AnyLeft(h) {
			t.Error("the process or its cgroup is left")
		}
		MustContain(t, r.AwaitLog("password"), "1\n2\n3\n")
		await.Until(t, "the FIFO to go", func() bool { return !Exists(r.Host.Folder.FIFO(h.Marker)) })
	})
}

func TestUnreleasedJobNeverRuns(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	InBothModes(t, func(t *testing.T, r *Runner) {
		for _, verb := range []job.Verb{job.Terminate, job.Kill} {
			id, _ := r.Prepare(Shell("touch ran"))
			r.Order(verb, id)
			r.Order(job.Release, id)
			r.ExpectEnd(id, detail.StoppedEarly)
		}
		id, h := r.Prepare(Shell("touch ran"))
		Must(t, Destroy(t.Context(), h))
		r.ExpectEnd(id, "was killed by SIGKILL before it started")

		_, h = r.Prepare(Shell("touch ran"))
		r.Close()
		if !Reaped(h.Main) || Exists(r.Path("ran")) {
			t.Error("an unreleased job ran, or outlived Close")
		}
	})
}

func TestFailedStartsNameCauseAndRemedy(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		Must(t, os.WriteFile(r.Path("text"), []byte("true\n"), 0o644))
		Must(t, os.WriteFile(r.Path("bare"), []byte("true\n"), 0o755))
		Must(t, os.WriteFile(r.Path("crlf"), []byte("#!/bin/sh\r\n"), 0o755))
		for want, spec := range map[string]apptree.Process{
			"not found in PATH; install it":              {Command: []string{"no-such-program"}},
			"not found in PATH; give each argument":      {Command: []string{"sleep 100"}},
			"not found in PATH; write ./bare":            {Command: []string{"bare"}},
			"no such file or directory; install it":      {Command: []string{"/no/such"}},
			"permission denied; make it an executable":   {Command: []string{"./text"}},
			"exec format error; give a script a #! line": {Command: []string{"./bare"}},
			"its interpreter is not":                     {Command: []string{"./crlf"}},
			"cannot enter the folder " + r.Path("none"):  {Command: []string{"true"}, Dir: "none"},
			"holds a NUL byte":                           {Command: []string{"true", "a\x00b"}},
		} {
			spec.Name = "app"
			id, _ := r.Prepare(&spec)
			r.Order(job.Release, id)
			if r.ExpectEnd(id, "could not start: ", want).OK {
				t.Errorf("%s: counted as success", want)
			}
		}
		for want, spec := range map[string]apptree.Process{
			`no user "no-such-user"; create it`:   {User: "no-such-user"},
			`no user "4294967295"`:                {User: "4294967295"},
			`no group "no-such-group"; create it`: {Group: "no-such-group"},
		} {
			spec.Name, spec.Command = "app", []string{"true"}
			r.ExpectEnd(r.Begin(&spec), want)
		}
	})
}

func TestJobStartsClean(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", "@the-monitor's-own")
	t.Setenv("LC_PAPER", "C")
	signal.Ignore(syscall.SIGHUP, syscall.SIGTTIN)
	defer signal.Reset(syscall.SIGHUP, syscall.SIGTTIN)
	leak, err := unix.FcntlInt(0, unix.F_DUPFD, 50)
	Must(t, err)
	defer unix.Close(leak)

	InBothModes(t, func(t *testing.T, r *Runner) {
		odd := "a=b\n\xff '$x'"
		_, h := r.Launch(&apptree.Process{Name: "app", Command: []string{"sleep", "600"}, Env: map[string]string{"ODD": odd, "COPPICE_NAME": "forged"}}, job.Ready)
		proc := fmt.Sprintf("/proc/%d/", h.Main.PID)
		var environ []byte
		await.Until(t, "the exec to finish", func() bool {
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
		MustContain(t, string(status), "SigBlk:\t0000000000000000", "SigIgn:\t0000000000000000")
		if sid, _ := unix.Getsid(h.Main.PID); sid != h.Main.PID {
			t.Errorf("session %d", sid)
		}
		stdin, _ := os.Readlink(proc + "fd/0")
		cwd, _ := os.Readlink(proc + "cwd")
		if stdin != os.DevNull || cwd != r.Dir {
			t.Errorf("stdin %s, cwd %s", stdin, cwd)
		}
	})
}

func TestJobRunsWithoutItsOutputFolders(t *testing.T) {
	r := NewRunner(t, "process-tree")
	Must(t, os.RemoveAll(r.Config.Dir))
	id, _ := r.Launch(Shell("seq 100000"), job.Ready)
	r.ExpectEnd(id, "exited with code 0")
}

func TestDescriptorsAndThreadsStayFlat(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	descriptors := func() int {
		fds, _ := os.ReadDir("/proc/self/fd")
		return len(fds)
	}
	InBothModes(t, func(t *testing.T, r *Runner) {
		const jobs = 100
		threads := pprof.Lookup("threadcreate")
		fdsBefore, threadsBefore, goroutinesBefore := descriptors(), threads.Count(), runtime.NumGoroutine()
		var ids []job.ID
		for range jobs {
			id, _ := r.Launch(Shell("echo up; exec sleep 600"), job.Ready)
			ids = append(ids, id)
		}
		await.Until(t, "two descriptors for each job, and one to wait for all", func() bool { return descriptors() <= fdsBefore+2*jobs+1 })
		await.Until(t, "one goroutine for each silent job", func() bool { return runtime.NumGoroutine() <= goroutinesBefore+jobs+1 })
		if grown := threads.Count() - threadsBefore; grown > jobs/4+runtime.GOMAXPROCS(0) {
			t.Errorf("%d more threads for %d jobs", grown, jobs)
		}
		for _, id := range ids {
			r.Order(job.Terminate, id)
		}
		for _, id := range ids {
			r.ExpectEnd(id, "SIGTERM")
		}
		await.Until(t, "descriptors and goroutines to go", func() bool {
			return descriptors() <= fdsBefore && runtime.NumGoroutine() <= goroutinesBefore
		})
	})
}

// BenchmarkRestart measures from a job's death to its successor's exec.
func BenchmarkRestart(b *testing.B) {
	for _, mode := range []string{"cgroup", "process-tree"} {
		b.Run(mode, func(b *testing.B) {
			r := NewRunner(b, mode)
			spec := &apptree.Process{Name: "app", Command: []string{"sleep", "600"}}
			id, h := r.Launch(spec, job.Ready)
			for b.Loop() {
				Must(b, unix.Kill(h.Main.PID, unix.SIGKILL))
				r.ExpectEnd(id)
				id, h = r.Launch(spec, job.Ready)
			}
		})
	}
}

func TestAmendedMemoryBoundCoversTheTree(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Shell("(setsid dd if=/dev/zero bs=32M count=1 | sleep 600 &); exec sleep 600")
		id, _ := r.Launch(spec, job.Ready)
		amended := *spec
		amended.MaxMemory = 16 << 20
		r.Do(job.Action{Verb: job.Amend, ID: id, Spec: &amended})
		MustContain(t, r.Expect(id, job.Hung).Detail, "max_memory of 16.0 MiB")
	})
}
