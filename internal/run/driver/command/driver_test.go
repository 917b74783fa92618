package command_test

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/job"
	. "coppice/internal/testing/drivertest"
)

func TestMain(m *testing.M) { Main(m) }

func TestVerify(t *testing.T) {
	r := NewRunner(t, "process-tree")
	r.Touch("plain")
	for i, c := range []struct {
		edit    func(*apptree.Process)
		words   string
		forgive bool
	}{
		{func(*apptree.Process) {}, "", true},
		{func(p *apptree.Process) { p.Command = []string{"no-such-program"} }, "not found in PATH", true},
		{func(p *apptree.Process) { p.Command = []string{"./plain"} }, "chmod +x", true},
		{func(p *apptree.Process) { p.Command = []string{"/"} }, "permission denied", true},
		{func(p *apptree.Process) { p.StopCommand = []string{"./absent"} }, "stop_command", true},
		{func(p *apptree.Process) { p.Dir = "absent" }, "cannot enter", true},
		{func(p *apptree.Process) { p.EnvFiles = []apptree.EnvFile{{Path: "absent"}} }, "env_file", true},
		{func(p *apptree.Process) { p.User = "no-such-user" }, "knows no user", false},
		{func(p *apptree.Process) { p.Group = "no-such-group" }, "knows no group", false},
	} {
		t.Run(strconv.Itoa(i), func(t *testing.T) {
			spec := Shell("touch ran")
			c.edit(spec)
			if err := r.Verify(t.Context(), spec, false); (err == nil) != (c.words == "") || !strings.Contains(fmt.Sprint(err), c.words) {
				t.Errorf("got %v; want %q", err, c.words)
			}
			if err := r.Verify(t.Context(), spec, true); (err == nil) != c.forgive {
				t.Errorf("lenient: got %v", err)
			}
		})
	}
	if Exists(r.Path("ran")) {
		t.Error("Verify ran the command")
	}
}

func TestVerifyJudgesAsTheUser(t *testing.T) {
	NeedRoot(t)
	r := NewRunner(t, "process-tree")
	Must(t, os.WriteFile(r.Path("private"), []byte("#!/bin/sh\n"), 0o700))
	spec := &apptree.Process{Command: []string{"./private"}}
	Must(t, r.Verify(t.Context(), spec, false))
	spec.User = "nobody"
	MustContain(t, fmt.Sprint(r.Verify(t.Context(), spec, false)), "permission denied")
}

func TestStopCommand(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		stopWith := func(script string) job.ID {
			spec := Shell("trap 'exit 0' USR1; sleep 600 & echo $$ > main; wait")
			Must(t, os.RemoveAll(r.Path("main")))
			id, _ := r.Launch(spec, job.Ready)
			r.IdentityIn("main")
			amended := *spec
			amended.StopCommand = Shell(script).Command
			r.Do(job.Action{Verb: job.Amend, ID: id, Spec: &amended})
			r.Order(job.Terminate, id)
			return id
		}
		r.ExpectEnd(stopWith("echo asking; kill -USR1 $MAINPID"), "code 0")
		r.AwaitLog("asking")
		r.ExpectEnd(stopWith("exit 1"), "SIGTERM")

		id := stopWith("echo $$ > stopper; kill -USR1 $MAINPID; exec sleep 600")
		stopper := r.IdentityIn("stopper")
		r.Expect(id, job.Exited)
		r.ExpectQuiet(id)
		r.Order(job.Kill, id)
		if r.Expect(id, job.Empty); Running(stopper) {
			t.Error("the stop command is left")
		}
	})
}

func TestOneshotIsNeverReady(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell("true")
	spec.Oneshot = true
	id, _ := r.Launch(spec, job.Started)
	if exited := r.ExpectEnd(id, "exited with code 0"); !exited.OK {
		t.Errorf("got %+v", exited)
	}
}
