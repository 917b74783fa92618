package process_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/driver/registry"
	"coppice/internal/run/host"
	"coppice/internal/run/runner"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
)

// monitorVariable makes the test binary play a monitor.
const monitorVariable = "PROCESS_TEST_MONITOR"

func TestMain(m *testing.M) {
	if os.Getenv(monitorVariable) != "" {
		playMonitor(os.Args[1], os.Args[2] == "process-tree")
		return
	}
	Main(m)
}

var (
	heldID, chattyID = job.ID{Name: "held", Incarnation: 1}, job.ID{Name: "app", Incarnation: 1}
	chatty           = Shell("echo before; " + AwaitFile("orphaned") + "; seq 3000; echo >wrote; " + AwaitFile("adopted") + "; echo after; exit 9")
)

// playMonitor holds one job, runs another, hangs in a probe, and waits to be killed.
func playMonitor(dir string, noCgroups bool) {
	r, err := runner.New(host.Config{Dir: filepath.Join(dir, "state"), WorkDir: dir, NoCgroups: noCgroups}, registry.Kinds)
	if err != nil {
		panic(err)
	}
	r.Do(job.Action{Verb: job.Prepare, ID: heldID, Spec: Shell("touch ran")})
	held := <-r.Events()
	r.Do(job.Action{Verb: job.Prepare, ID: chattyID, Spec: chatty})
	released := <-r.Events()
	r.Do(job.Action{Verb: job.Release, ID: chattyID})
	r.Do(job.Action{Verb: job.Watch, ID: chattyID, Spec: Checked("echo $$ >probe; exec sleep 600", time.Hour), Checks: []int{0}})
	_ = json.NewEncoder(os.Stdout).Encode([]job.Handle{held.Handle, released.Handle})
	_, _ = os.Stdin.Read(make([]byte, 1))
}

func TestJobOutlivesKilledMonitorAndGateDoesNot(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		r.Close()
		monitor := exec.CommandContext(t.Context(), "/proc/self/exe", r.Dir, r.Containment())
		monitor.Env = append(os.Environ(), monitorVariable+"=1")
		_, err := monitor.StdinPipe()
		Must(t, err)
		stdout, err := monitor.StdoutPipe()
		Must(t, err)
		Must(t, monitor.Start())
		var handles []job.Handle
		Must(t, json.NewDecoder(stdout).Decode(&handles))
		r.AwaitLog("before")
		probe := r.IdentityIn("probe")
		Must(t, monitor.Process.Kill())
		_ = monitor.Wait()

		await.Until(t, "the gate to exit", func() bool { return !Running(handles[0].Main) })
		r.Touch("orphaned")
		await.Until(t, "output with no monitor", func() bool { return Exists(r.Path("wrote")) })

		r.Open(r.Config)
		r.Do(job.Action{Verb: job.Adopt, ID: heldID, Handle: handles[0]})
		r.Do(job.Action{Verb: job.Adopt, ID: chattyID, Spec: chatty, Handle: handles[1], WasReady: true})
		if end := r.ExpectEnd(heldID, "was not started"); end.OK || !end.Unmade || Exists(r.Path("ran")) {
			t.Errorf("the held job ran, or is blamed: %+v", end)
		}
		r.Expect(chattyID, job.Ready)
		await.Until(t, "the old probe to be killed", func() bool { return !Running(probe) })
		r.Touch("adopted")
		r.ExpectEnd(chattyID, "3000 | after")
		want := "before\n"
		for i := range 3000 {
			want += fmt.Sprintln(i + 1)
		}
		if got := r.AwaitLog("after"); got != want+"after\n" {
			t.Errorf("the log has %d lines", strings.Count(got, "\n"))
		}
	})
}

func TestReusedPIDIsNeitherAdoptedNorSignalled(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Shell("true")
		id, h := r.Launch(spec, job.Ready)
		r.ExpectEnd(id)
		// It leads a session and a group of its own, as the job did.
		_, other := NewRunner(t, r.Containment()).Launch(Shell("exec sleep 600"), job.Ready)

		earlier, otherBoot := other.Main, other.Main
		earlier.StartTicks--
		otherBoot.Boot = "another"
		for want, main := range map[string]job.Handle{"ended while no monitor was running": {Main: earlier}, "the host restarted": {Main: otherBoot}} {
			h.Main = main.Main
			r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
			r.Order(job.Terminate, id)
			r.Order(job.Kill, id)
			r.ExpectEnd(id, want)
			Must(t, Destroy(t.Context(), h))
		}
		r.ExpectQuiet(id)
		if !Running(other.Main) {
			t.Error("the stranger was signalled")
		}
	})
}

func TestASignOfReadinessNeedNotOutlastTheMonitor(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell("touch up; exec sleep 600")
	spec.Ready = apptree.Ready{Kind: apptree.ReadyFile, File: "up"}
	id, h := r.Launch(spec, job.Started)
	r.Expect(id, job.Ready)
	Must(t, os.Remove(r.Path("up")))
	r.Reopen()
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
	r.Expect(id, job.Ready)
}

func TestAdoptionWaitsForDescriptors(t *testing.T) {
	if !Isolated(t, 0) {
		return
	}
	r := NewRunner(t, "process-tree")
	spec := Shell(AwaitFile("go") + "; echo still here; " + Notify("WATCHDOG=1") + "; exec sleep 600")
	spec.Heartbeat = time.Minute
	id, h := r.Launch(spec, job.Ready)
	r.Reopen()
	r.Host.Helpers.AwaitEarlier()
	restore := WithoutDescriptors(t)
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
	MustContain(t, r.Expect(id, job.Unobserved).Detail, "file descriptors")
	restore()
	if said := r.Expect(id, job.Unobserved).Detail; said != "" {
		t.Errorf("it still says %q", said)
	}
	r.Expect(id, job.Ready)
	r.Touch("go")
	r.Expect(id, job.Heartbeat)
	r.AwaitLog("still here")
}
