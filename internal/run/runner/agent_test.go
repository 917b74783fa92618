package runner

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
)

// mockAgent notes each call but the recurring ones. A file named for an action
// is run in its place.
const mockAgent = `#!/bin/sh
test "$OCF_RESKEY_CRM_meta_interval" = 0 && echo $1 >> calls
test -e on-$1 && . ./on-$1
case $1 in
start) touch active ;;
stop) rm -f active ;;
monitor) test -e active || exit 7 ;;
*) exit 3 ;;
esac
`

func (r *rig) agent() *apptree.Process {
	r.write("agent.text", mockAgent)
	spec := &apptree.Process{Name: "app", Kind: apptree.KindOCF, StartTimeout: patience, StopTimeout: patience, Agent: apptree.Agent{
		AgentName: apptree.AgentName{Provider: "test", Type: "mock"}, Root: r.dir, Params: map[string]string{"password": "open sesame"},
		MonitorEvery: 20 * time.Millisecond, MonitorTimeout: patience,
	}}
	// Written by a child, so that no fork of ours holds it open for writing.
	must(r, exec.Command("install", "-D", r.path("agent.text"), spec.Agent.Path()).Run())
	return spec
}

func (r *rig) write(name, text string) {
	must(r, os.WriteFile(r.path(name+".new"), []byte(text), 0o666))
	must(r, os.Rename(r.path(name+".new"), r.path(name)))
}

func (r *rig) expectCalls(want string) {
	r.Helper()
	calls, _ := os.ReadFile(r.path("calls"))
	if got := strings.Join(strings.Fields(string(calls)), " "); got != want {
		r.Fatalf("the agent was called with %q; want %q", got, want)
	}
}

// launchMoved returns the handle that a job has once it is up.
func (r *rig) launchMoved(spec *apptree.Process) (job.ID, job.Handle) {
	r.Helper()
	id, _ := r.launch(spec, job.Started)
	h := r.expect(id, job.Moved).Handle
	r.expect(id, job.Ready)
	return id, h
}

func TestResourceLivesAndIsAdopted(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := r.agent()
		r.write("on-start", `setsid sleep 600 & echo $! > daemon; echo "$OCF_RESOURCE_INSTANCE $OCF_RESKEY_password $OCF_RESKEY_CRM_meta_timeout"`)
		id, h := r.launchMoved(spec)
		daemon := r.identityIn("daemon")
		r.awaitLog("app open sesame 30000\n")
		if text := fmt.Sprintf("%+v", h); strings.Contains(text, string(h.Agent.Plan)) {
			t.Errorf("the handle shows its plan: %s", text)
		}
		r.write("on-monitor", "exit 190")
		mustContain(t, r.expect(id, job.Said).Detail, "degraded")
		r.write("on-monitor", "")
		if said := r.expect(id, job.Said).Detail; said != "" {
			t.Errorf("it still says %q", said)
		}

		r.reopen()
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
		r.expect(id, job.Ready)
		r.write("on-monitor", `echo "ocf-exit-reason:refused $OCF_RESKEY_password"; exit 1`)
		mustContain(t, r.expect(id, job.Exited).Detail, "monitor exited with code 1", "output: refused $OCF_RESKEY_password")
		if r.expectQuiet(id); !running(daemon) || !exists(r.path("active")) {
			t.Fatal("it was stopped before its turn")
		}
		r.order(job.Terminate, id)
		r.expect(id, job.Empty)
		if running(daemon) || exists(r.path("active")) {
			t.Error("something is left")
		}
	})
}

func TestProbeAndExitClassesDecideWhatIsCalled(t *testing.T) {
	for _, c := range []struct {
		action, script, calls string
		fault                 job.Fault
	}{
		{"monitor", "exit 5", "monitor", job.NotHere},
		{"validate-all", "exit 6", "monitor validate-all", job.Nowhere},
		{"validate-all", "exit 2", "monitor validate-all", job.NotHere},
		{"start", "exit 1", "monitor validate-all start stop", job.Soft},
		{"start", "exit 8", "monitor validate-all start stop", job.Soft},
		{"start", "kill -9 $$", "monitor validate-all start stop", job.Soft},
		{"start", "exit 4", "monitor validate-all start stop", job.NotHere},
	} {
		t.Run(c.action+" "+c.script, func(t *testing.T) {
			r := newRig(t, "process-tree")
			r.write("on-"+c.action, c.script)
			id, _ := r.launch(r.agent(), job.Started)
			if exited := r.expect(id, job.Exited); exited.Fault != c.fault || exited.OK || !strings.Contains(exited.Detail, c.action) {
				t.Errorf("got %+v", exited)
			}
			r.order(job.Terminate, id)
			r.expect(id, job.Empty)
			r.expectCalls(c.calls)
		})
	}
}

func TestProbeFindsResourceRunningOrBroken(t *testing.T) {
	for script, calls := range map[string]string{"touch active": "monitor stop", "rm on-monitor; exit 1": "monitor stop validate-all start stop"} {
		r := newRig(t, "process-tree")
		r.write("on-monitor", script)
		id, _ := r.launchMoved(r.agent())
		r.order(job.Terminate, id)
		r.expectEnd(id, "stopped by its agent")
		r.expectCalls(calls)
	}
}

func TestMissingAgentIsNotStopped(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := r.agent()
	spec.Agent.Type = "absent"
	id, _ := r.launch(spec, job.Started)
	if exited := r.expectEnd(id, "absent", "install the agent"); exited.Fault != job.NotHere {
		t.Errorf("got %+v", exited)
	}
}

func TestResourceIsNotEmptyUntilAStopSucceeds(t *testing.T) {
	for script, words := range map[string]string{"exit 1": "stop exited with code 1", "sleep 600": "stop timed out"} {
		r := newRig(t, "process-tree")
		spec := r.agent()
		if script != "exit 1" {
			spec.StopTimeout = 200 * time.Millisecond
		}
		id, h := r.launchMoved(spec)
		r.write("on-stop", script)
		r.order(job.Terminate, id)
		mustContain(t, r.expect(id, job.StopFailed).Detail, words)
		if Destroy(context.Background(), h) == nil {
			t.Error("Destroy vouches for a resource that is active")
		}
		r.write("on-stop", "")
		for event := range r.Events() {
			if event.What != job.StopFailed {
				r.backlog[id] = append(r.backlog[id], event)
				break
			}
		}
		if r.expectEnd(id); exists(r.path("active")) {
			t.Error("it is still active")
		}
	}
}

func TestNoStartFollowsDestroy(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		// The probe holds the runner where a frozen monitor might stand.
		r.write("on-monitor", "echo $$ > probing; "+awaitFile("thaw"))
		id, h := r.launch(r.agent(), job.Started)
		r.identityIn("probing")
		must(t, Destroy(context.Background(), h))
		r.touch("thaw")
		r.expect(id, job.Exited)
		r.order(job.Kill, id)
		r.expect(id, job.Empty)
		r.expectCalls("monitor stop validate-all stop")
	})
}

func TestStartIsInterruptedOrAdopted(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := r.agent()
		r.write("on-start", "echo $$ > starter; "+awaitFile("go"))
		id, _ := r.launch(spec, job.Started)
		r.identityIn("starter")
		r.order(job.Terminate, id)
		r.expectEnd(id)
		r.expectCalls("monitor validate-all start stop")

		must(t, os.Remove(r.path("starter")))
		id, h := r.launch(spec, job.Started)
		r.identityIn("starter")
		r.reopen()
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
		r.expect(id, job.Started)
		r.expectQuiet(id)
		r.touch("go")
		r.expect(id, job.Moved)
		r.expect(id, job.Ready)

		r.reopen()
		if count, err := r.Sweep(context.Background()); err != nil || count != 1 || exists(r.path("active")) {
			t.Errorf("Sweep found %d, %v", count, err)
		}
	})
}

func TestVerify(t *testing.T) {
	r := newRig(t, "process-tree")
	r.touch("plain")
	r.write("on-validate-all", `test -z "$OCF_RESKEY_bad" || { echo "ocf-exit-reason:bad is set"; exit 6; }`)
	agent := func(p *apptree.Process) { *p = *r.agent() }
	for i, c := range []struct {
		edit    func(*apptree.Process)
		words   string
		forgive bool
	}{
		{func(*apptree.Process) {}, "", true},
		{agent, "", true},
		{func(p *apptree.Process) { p.Command = []string{"no-such-program"} }, "not found in PATH", true},
		{func(p *apptree.Process) { p.Command = []string{"./plain"} }, "chmod +x", true},
		{func(p *apptree.Process) { p.Command = []string{"/"} }, "permission denied", true},
		{func(p *apptree.Process) { p.StopCommand = []string{"./absent"} }, "stop_command", true},
		{func(p *apptree.Process) { p.Dir = "absent" }, "cannot enter", true},
		{func(p *apptree.Process) { p.EnvFiles = []apptree.EnvFile{{Path: "absent"}} }, "env_file", true},
		{func(p *apptree.Process) { p.User = "no-such-user" }, "knows no user", false},
		{func(p *apptree.Process) { p.Group = "no-such-group" }, "knows no group", false},
		{func(p *apptree.Process) { agent(p); p.Agent.Type = "absent" }, "install the agent", false},
		{func(p *apptree.Process) { agent(p); p.Agent.Params["bad"] = "1" }, "bad is set", true},
		{func(p *apptree.Process) { agent(p); p.Agent.Params["big"] = strings.Repeat("x", maxAgentPlan) }, "shorten", false},
	} {
		t.Run(strconv.Itoa(i), func(t *testing.T) {
			spec := shell("touch ran")
			c.edit(spec)
			if err := r.Verify(t.Context(), spec, false); (err == nil) != (c.words == "") || !strings.Contains(fmt.Sprint(err), c.words) {
				t.Errorf("got %v; want %q", err, c.words)
			}
			if err := r.Verify(t.Context(), spec, true); (err == nil) != c.forgive {
				t.Errorf("lenient: got %v", err)
			}
		})
	}
	if exists(r.path("ran")) {
		t.Error("Verify ran the command")
	}
}

func TestVerifyJudgesAsTheUser(t *testing.T) {
	needRoot(t)
	r := newRig(t, "process-tree")
	must(t, os.WriteFile(r.path("private"), []byte("#!/bin/sh\n"), 0o700))
	spec := &apptree.Process{Command: []string{"./private"}}
	must(t, r.Verify(t.Context(), spec, false))
	spec.User = "nobody"
	mustContain(t, fmt.Sprint(r.Verify(t.Context(), spec, false)), "permission denied")
}
