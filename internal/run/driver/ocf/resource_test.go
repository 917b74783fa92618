package ocf_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
	"coppice/internal/testing/expect"
)

func TestMain(m *testing.M) { Main(m) }

func expectCalls(r *Runner, want string) {
	r.Helper()
	calls, _ := os.ReadFile(r.Path("calls"))
	if got := strings.Join(strings.Fields(string(calls)), " "); got != want {
		r.Fatalf("the agent was called with %q; want %q", got, want)
	}
}

func TestResourceLivesAndIsAdopted(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := r.Agent()
		r.Write("on-start", `setsid sleep 600 & echo $! > daemon; echo "$OCF_RESOURCE_INSTANCE $OCF_RESKEY_password $OCF_RESKEY_CRM_meta_timeout"`)
		id, h := r.LaunchMoved(spec)
		daemon := r.IdentityIn("daemon")
		r.AwaitLog("app open sesame 30000\n")
		if text := fmt.Sprintf("%+v", h); strings.Contains(text, string(h.Agent.Plan)) {
			t.Errorf("the handle shows its plan: %s", text)
		}
		r.Write("on-monitor", "exit 190")
		MustContain(t, r.Expect(id, job.Said).Detail, "degraded")
		r.Write("on-monitor", "")
		if said := r.Expect(id, job.Said).Detail; said != "" {
			t.Errorf("it still says %q", said)
		}

		r.Reopen()
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
		r.Expect(id, job.Ready)
		r.Write("on-monitor", `echo "ocf-exit-reason:refused $OCF_RESKEY_password"; exit 1`)
		MustContain(t, r.Expect(id, job.Exited).Detail, "monitor exited with code 1", "output: refused $OCF_RESKEY_password")
		if r.ExpectQuiet(id); !Running(daemon) || !Exists(r.Path("active")) {
			t.Fatal("it was stopped before its turn")
		}
		r.Order(job.Terminate, id)
		r.Expect(id, job.Empty)
		if Running(daemon) || Exists(r.Path("active")) {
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
		{"start", "exit 1", "monitor start stop", job.Soft},
		{"start", "exit 8", "monitor start stop", job.Soft},
		{"start", "kill -9 $$", "monitor start stop", job.Soft},
		{"start", "exit 6", "monitor start stop", job.Nowhere},
		{"start", "exit 2", "monitor start stop", job.NotHere},
		{"start", "exit 4", "monitor start stop", job.NotHere},
	} {
		t.Run(c.action+" "+c.script, func(t *testing.T) {
			r := NewRunner(t, "process-tree")
			r.Write("on-"+c.action, c.script)
			id, _ := r.Launch(r.Agent(), job.Started)
			if exited := r.Expect(id, job.Exited); exited.Fault != c.fault || exited.OK || !strings.Contains(exited.Detail, c.action) {
				t.Errorf("got %+v", exited)
			}
			r.Order(job.Terminate, id)
			r.Expect(id, job.Empty)
			expectCalls(r, c.calls)
		})
	}
}

func TestProbeFindsResourceRunningOrBroken(t *testing.T) {
	for script, calls := range map[string]string{"touch active": "monitor stop", "rm on-monitor; exit 1": "monitor stop start stop"} {
		r := NewRunner(t, "process-tree")
		r.Write("on-monitor", script)
		id, _ := r.LaunchMoved(r.Agent())
		r.Order(job.Terminate, id)
		r.ExpectEnd(id, "stopped by its agent")
		expectCalls(r, calls)
	}
}

func TestMissingAgentIsNotStopped(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := r.Agent()
	spec.Agent.Type = "absent"
	id, _ := r.Launch(spec, job.Started)
	if exited := r.ExpectEnd(id, "absent", "install the agent"); exited.Fault != job.NotHere {
		t.Errorf("got %+v", exited)
	}
}

func TestResourceIsNotEmptyUntilAStopSucceeds(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	for script, words := range map[string]string{"exit 1": "stop exited with code 1", "sleep 600": "stop timed out"} {
		r := NewRunner(t, "process-tree")
		spec := r.Agent()
		if script != "exit 1" {
			spec.StopTimeout = 200 * time.Millisecond
		}
		id, h := r.LaunchMoved(spec)
		r.Write("on-stop", script)
		r.Order(job.Terminate, id)
		MustContain(t, r.Expect(id, job.StopFailed).Detail, words)
		if Destroy(context.Background(), h) == nil {
			t.Error("Destroy vouches for a resource that is active")
		}
		r.Write("on-stop", "")
		event := r.Next(id)
		for event.What == job.StopFailed {
			event = r.Next(id)
		}
		if event.What != job.Exited {
			t.Fatalf("got %+v", event)
		}
		if r.Expect(id, job.Empty); Exists(r.Path("active")) {
			t.Error("it is still active")
		}
	}
}

func TestNoStartFollowsDestroy(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		// The probe holds the runner where a frozen monitor might stand.
		r.Write("on-monitor", "echo $$ > probing; "+AwaitFile("thaw"))
		id, h := r.Launch(r.Agent(), job.Started)
		r.IdentityIn("probing")
		Must(t, Destroy(context.Background(), h))
		r.Touch("thaw")
		r.Expect(id, job.Exited)
		r.Order(job.Kill, id)
		r.Expect(id, job.Empty)
		expectCalls(r, "monitor stop stop")
	})
}

func TestStartIsInterruptedOrAdopted(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := r.Agent()
		r.Write("on-start", "echo $$ > starter; "+AwaitFile("go"))
		id, _ := r.Launch(spec, job.Started)
		r.IdentityIn("starter")
		r.Order(job.Terminate, id)
		r.ExpectEnd(id)
		expectCalls(r, "monitor start stop")

		Must(t, os.Remove(r.Path("starter")))
		id, h := r.Launch(spec, job.Started)
		r.IdentityIn("starter")
		r.Reopen()
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
		r.Expect(id, job.Started)
		r.ExpectQuiet(id)
		r.Touch("go")
		r.Expect(id, job.Moved)
		r.Expect(id, job.Ready)

		r.Reopen()
		if count, err := r.Sweep(context.Background()); err != nil || count != 1 || Exists(r.Path("active")) {
			t.Errorf("Sweep found %d, %v", count, err)
		}
	})
}

func TestVerify(t *testing.T) {
	r := NewRunner(t, "process-tree")
	r.Write("on-validate-all", `test -z "$OCF_RESKEY_bad" || { echo "ocf-exit-reason:bad is set"; exit 6; }; exit 0`)
	r.Write("meta-data", `<resource-agent><parameters><parameter name="password" required="1"/></parameters></resource-agent>`)
	for i, c := range []struct {
		edit    func(*apptree.Process)
		words   string
		forgive bool
	}{
		{func(*apptree.Process) {}, "", true},
		{func(p *apptree.Process) { p.Agent.Type = "absent" }, "install the agent", false},
		{func(p *apptree.Process) { p.Agent.Params["bad"] = "1" }, "", true},
		{func(p *apptree.Process) { p.Agent.Params = map[string]string{"bad": "1"} }, "requires password", false},
		{func(p *apptree.Process) { p.Agent.Params["big"] = strings.Repeat("x", 5<<10) }, "shorten", false},
	} {
		t.Run(strconv.Itoa(i), func(t *testing.T) {
			spec := r.Agent()
			c.edit(spec)
			if err := r.Verify(t.Context(), spec, false); (err == nil) != (c.words == "") || !strings.Contains(fmt.Sprint(err), c.words) {
				t.Errorf("got %v; want %q", err, c.words)
			}
			if err := r.Verify(t.Context(), spec, true); (err == nil) != c.forgive {
				t.Errorf("lenient: got %v", err)
			}
		})
	}
	content := r.Agent()
	content.Agent.Params = nil
	if err := r.Verify(t.Context(), content, false); err != nil {
		t.Errorf("its validate-all does without the required parameter: %v", err)
	}
	if Exists(r.Path("active")) {
		t.Error("Verify started the resource")
	}
}

func TestJobThatOutlastsKillIsReported(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	r := NewRunner(t, "process-tree")
	id, _ := r.LaunchMoved(r.Agent())
	r.Write("on-stop", AwaitFile("go"))
	r.Order(job.Kill, id)
	MustContain(t, r.Expect(id, job.StopFailed).Detail, "stop has not returned")
	r.Touch("go")
	r.ExpectEnd(id)
}

func TestAResourceThatWasNeverStartedIsNotBlamed(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := r.Agent()
	r.Write("on-monitor", "test -e probing || { touch probing; exec sleep 600; }")
	id, h := r.Launch(spec, job.Started)
	await.Until(t, "the call before the start", func() bool { return Exists(r.Path("probing")) })
	r.Reopen()
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
	r.Expect(id, job.Started)
	if end := r.ExpectEnd(id); !end.Unmade {
		t.Errorf("it is blamed: %s", end.Detail)
	}
}

func TestAnAgentThatCannotBeAskedSaysNothingOfItsResource(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := r.Agent()
	id, _ := r.LaunchMoved(spec)
	r.Write("on-monitor", `echo "$0: 5: Cannot fork" >&2; exit 7`)
	MustContain(t, r.Expect(id, job.Unobserved).Detail, "agent cannot be asked", "run out of processes")
	Must(t, os.Rename(spec.Agent.Path(), r.Path("away")))
	MustContain(t, r.Expect(id, job.Unobserved).Detail, "install the agent")
	r.Write("on-monitor", "")
	Must(t, os.Rename(r.Path("away"), spec.Agent.Path()))
	for r.Expect(id, job.Unobserved).Detail != "" {
	}

	// A stop that could not look for the daemon has not stopped it.
	r.Write("on-stop", `test -e room || { echo "$0: 5: Cannot fork" >&2; touch tried; exit 0; }`)
	r.Order(job.Terminate, id)
	await.Until(t, "a stop", func() bool { return Exists(r.Path("tried")) })
	r.ExpectQuiet(id)
	r.Touch("room")
	if r.ExpectEnd(id); Exists(r.Path("active")) {
		t.Error("it is still active")
	}
}

func TestResourceOfANewerReleaseIsRefused(t *testing.T) {
	r := NewRunner(t, "process-tree")
	_, h := r.LaunchMoved(r.Agent())
	r.Reopen()
	path := filepath.Join(r.Config.Dir, "resources", h.Marker)
	sweep := func(note string) error {
		Must(t, os.WriteFile(path, []byte(note), 0o600))
		_, err := r.Sweep(t.Context())
		return err
	}
	MustContain(t, fmt.Sprint(sweep(`{"version":2,"plan":{}}`)), "has version 2", path)
	newer := h
	newer.Agent.Plan = "AHYyAGQvAC4A"
	MustContain(t, fmt.Sprint(Destroy(t.Context(), newer)), "newer release")
	if !Exists(path) || !Exists(r.Path("active")) {
		t.Fatal("the note is gone, or the resource was stopped")
	}
	Must(t, sweep(fmt.Sprintf(`{"version":1,"plan":%q,"stop_timeout_ns":30000000000}`, string(h.Agent.Plan))))
	if Exists(path) || Exists(r.Path("active")) {
		t.Error("the note or the resource is left")
	}
}

func TestLeftoverWithProcessesIsAlsoStoppedByItsAgent(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := r.Agent()
		r.Write("on-start", "sleep 600 & echo $! > daemon")
		r.LaunchMoved(spec)
		daemon := r.IdentityIn("daemon")
		r.Reopen()
		if count, err := r.Sweep(t.Context()); count != 1 || err != nil {
			t.Fatalf("Sweep found %d, %v", count, err)
		}
		if Running(daemon) || Exists(r.Path("active")) {
			t.Errorf("the daemon runs: %t; the resource is active: %t", Running(daemon), Exists(r.Path("active")))
		}
	})
}

func TestFailedValidationIsOnlyAWarning(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := r.Agent()
	r.Write("on-validate-all", `echo "ocf-exit-reason:$OCF_RESKEY_password is weak"; exit 6`)
	MustContain(t, r.Advise(t.Context(), spec), "validate-all exited with code 6", "$OCF_RESKEY_password is weak")
	id, _ := r.LaunchMoved(spec)
	MustContain(t, r.Expect(id, job.Warned).Detail, "it runs, but", "$OCF_RESKEY_password is weak")
	r.Order(job.Terminate, id)
	r.ExpectEnd(id, "stopped by its agent")
}

const allTimeouts = apptree.TimeoutOfStart | apptree.TimeoutOfStop | apptree.TimeoutOfMonitor

func suggest(r *Runner, start string) {
	r.Write("meta-data", `<resource-agent><actions><action name="start" timeout="`+start+`"/>
		<action name="stop" timeout="2m"/><action name="monitor" timeout="45"/></actions></resource-agent>`)
}

func TestAgentIsToldItsOwnTimeouts(t *testing.T) {
	for name, c := range map[string]struct {
		suggested apptree.Timeouts
		nonsense  bool
		want      string
	}{
		"all left to it":   {allTimeouts, false, "45000 200000 120000"},
		"stop spelled out": {allTimeouts &^ apptree.TimeoutOfStop, false, "45000 200000 30000"},
		"all spelled out":  {0, false, "30000 30000 30000"},
		"nonsense":         {allTimeouts, true, "30000 30000 30000"},
	} {
		t.Run(name, func(t *testing.T) {
			r := NewRunner(t, "process-tree")
			spec := r.Agent()
			if spec.Suggested = c.suggested; c.nonsense {
				r.Write("meta-data", "<resource-agent><actions>")
			} else {
				suggest(r, "200s")
			}
			for _, action := range []string{"monitor", "start", "stop"} {
				r.Write("on-"+action, "echo $OCF_RESKEY_CRM_meta_timeout > $1.new; mv $1.new $1.told")
			}
			told := func() string {
				var all []byte
				for _, action := range []string{"monitor", "start", "stop"} {
					text, _ := os.ReadFile(r.Path(action + ".told"))
					all = append(all, text...)
				}
				return strings.Join(strings.Fields(string(all)), " ")
			}
			id, h := r.Launch(spec, job.Started)
			r.Await(id, job.Ready)
			r.Order(job.Terminate, id)
			r.ExpectEnd(id)
			expect.Equal(t, "the timeouts", told(), c.want)

			Must(t, os.Remove(r.Path("stop.told")))
			Must(t, Destroy(t.Context(), h))
			expect.Equal(t, "the timeouts after a guard's stop", told(), c.want)
		})
	}
}

func TestStartThatOutlastsItsSuggestionHasCrashed(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := r.Agent()
	spec.Suggested = allTimeouts
	suggest(r, "100ms")
	r.Write("on-start", "exec sleep 600")
	id, _ := r.Launch(spec, job.Started)
	MustContain(t, r.Await(id, job.Hung).Detail, "start timed out after the 100ms", "start_timeout")
	r.Order(job.Terminate, id)
	r.ExpectEnd(id)
}

func TestAdoptedResourceLearnsItsStopTimeoutWithoutARestart(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := r.Agent()
	suggest(r, "20s")
	id, h := r.LaunchMoved(spec)
	r.Reopen()
	// The first release stored no Suggested, so that comes with the definition.
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
	amended := *spec
	amended.Suggested = allTimeouts
	r.Do(job.Action{Verb: job.Amend, ID: id, Spec: &amended})
	expect.Equal(t, "the handle's timeout", r.Await(id, job.Moved).Handle.Agent.StopTimeout, 2*time.Minute)
	r.Do(job.Action{Verb: job.Amend, ID: id, Spec: spec})
	expect.Equal(t, "the timeout once it is spelled out", r.Await(id, job.Moved).Handle.Agent.StopTimeout, spec.StopTimeout)
	r.Order(job.Terminate, id)
	r.ExpectEnd(id)
	calls, _ := os.ReadFile(r.Path("calls"))
	expect.Equal(t, "the starts", strings.Count(string(calls), "start"), 1)
}

func TestMetaDataThatHangsHoldsUpNeitherVoteNorStart(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	r := NewRunner(t, "process-tree")
	spec := r.Agent()
	spec.Suggested, spec.StartTimeout = apptree.TimeoutOfStop, time.Second
	Must(t, syscall.Mkfifo(r.Path("meta-data"), 0o600))
	vote, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	Must(t, r.Verify(vote, spec, false))
	Must(t, vote.Err())
	id, h := r.LaunchMoved(spec)
	expect.Equal(t, "the timeout for its stop", h.Agent.StopTimeout, spec.StopTimeout)
	r.Order(job.Terminate, id)
	r.ExpectEnd(id)
}
