package runner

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
)

var (
	heldID, chattyID = job.ID{Name: "held", Incarnation: 1}, job.ID{Name: "app", Incarnation: 1}
	chatty           = shell("echo before; " + awaitFile("orphaned") + "; seq 3000; echo >wrote; " + awaitFile("adopted") + "; echo after; exit 9")
)

// playMonitor holds one job, runs another, hangs in a probe, and waits to be killed.
func playMonitor(dir string, noCgroups bool) {
	r, err := New(Config{Dir: filepath.Join(dir, "state"), WorkDir: dir, NoCgroups: noCgroups})
	if err != nil {
		panic(err)
	}
	r.Do(job.Action{Verb: job.Prepare, ID: heldID, Spec: shell("touch ran")})
	held := <-r.Events()
	r.Do(job.Action{Verb: job.Prepare, ID: chattyID, Spec: chatty})
	released := <-r.Events()
	r.Do(job.Action{Verb: job.Release, ID: chattyID})
	r.Do(job.Action{Verb: job.Watch, ID: chattyID, Spec: checked("echo $$ >probe; exec sleep 600", time.Hour), Checks: []int{0}})
	_ = json.NewEncoder(os.Stdout).Encode([]job.Handle{held.Handle, released.Handle})
	_, _ = os.Stdin.Read(make([]byte, 1))
}

func TestJobOutlivesKilledMonitorAndGateDoesNot(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		r.Close()
		monitor := exec.CommandContext(t.Context(), "/proc/self/exe", r.dir, r.Containment())
		monitor.Env = append(os.Environ(), roleVariable+"=monitor")
		_, err := monitor.StdinPipe()
		must(t, err)
		stdout, err := monitor.StdoutPipe()
		must(t, err)
		must(t, monitor.Start())
		var handles []job.Handle
		must(t, json.NewDecoder(stdout).Decode(&handles))
		r.awaitLog("before")
		probe := r.identityIn("probe")
		must(t, monitor.Process.Kill())
		_ = monitor.Wait()

		eventually(t, "the gate to exit", func() bool { return !running(handles[0].Main) })
		r.touch("orphaned")
		eventually(t, "output with no monitor", func() bool { return exists(r.path("wrote")) })

		r.open(r.cfg)
		r.Do(job.Action{Verb: job.Adopt, ID: heldID, Handle: handles[0]})
		r.Do(job.Action{Verb: job.Adopt, ID: chattyID, Spec: chatty, Handle: handles[1], WasReady: true})
		if end := r.expectEnd(heldID, "was not started"); end.OK || !end.Unmade || exists(r.path("ran")) {
			t.Errorf("the held job ran, or is blamed: %+v", end)
		}
		r.expect(chattyID, job.Ready)
		eventually(t, "the old probe to be killed", func() bool { return !running(probe) })
		r.touch("adopted")
		r.expectEnd(chattyID, "3000 | after")
		want := "before\n"
		for i := range 3000 {
			want += fmt.Sprintln(i + 1)
		}
		if got := r.awaitLog("after"); got != want+"after\n" {
			t.Errorf("the log has %d lines", strings.Count(got, "\n"))
		}
	})
}

func TestReusedPIDIsNeitherAdoptedNorSignalled(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := shell("true")
		id, h := r.launch(spec, job.Ready)
		r.expectEnd(id)
		// It leads a session and a group of its own, as the job did.
		_, other := newRig(t, r.Containment()).launch(shell("exec sleep 600"), job.Ready)

		earlier, otherBoot := other.Main, other.Main
		earlier.StartTicks--
		otherBoot.Boot = "another"
		for want, main := range map[string]job.Handle{"ended while no monitor was running": {Main: earlier}, "the host restarted": {Main: otherBoot}} {
			h.Main = main.Main
			r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
			r.order(job.Terminate, id)
			r.order(job.Kill, id)
			r.expectEnd(id, want)
			must(t, Destroy(t.Context(), h))
		}
		r.expectQuiet(id)
		if !running(other.Main) {
			t.Error("the stranger was signalled")
		}
	})
}

func TestReadySentWithNoMonitorIsKept(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		sockets := make(chan *os.File, 2)
		r.cfg.Keep = func(_ job.ID, socket *os.File) { sockets <- socket }
		spec := shell(awaitFile("go") + "; " + notify("READY=1") + "; echo >sent; exec sleep 600")
		spec.Ready.Kind = apptree.ReadyNotify
		id, h := r.launch(spec, job.Started)
		r.Close()
		r.touch("go")
		eventually(t, "the notice", func() bool { return exists(r.path("sent")) })

		r.open(Config{Dir: r.cfg.Dir, WorkDir: r.dir, NoCgroups: r.cfg.NoCgroups, Kept: map[job.ID]*os.File{id: <-sockets}})
		r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
		r.expect(id, job.Started)
		r.expect(id, job.Ready)
	})
}

func TestAdoptionRebindsSocketAndFindsDeletedFIFO(t *testing.T) {
	r := newRig(t, "process-tree")
	spec := shell(awaitFile("go") + "; echo still here; " + notify("WATCHDOG=1") + "; exec sleep 600")
	spec.Heartbeat = time.Minute
	id, h := r.launch(spec, job.Ready)
	r.reopen()
	must(t, os.Remove(r.fifoPath(h.Marker)))
	r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h, WasReady: true})
	r.expect(id, job.Ready)
	r.touch("go")
	r.expect(id, job.Heartbeat)
	r.awaitLog("still here")
}
