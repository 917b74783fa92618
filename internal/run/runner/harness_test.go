package runner

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
)

// patience is how long a test waits for something that should happen at once.
const patience = 30 * time.Second

// roleVariable makes the test binary play a program that a test needs.
const roleVariable = "RUNNER_TEST_ROLE"

func TestMain(m *testing.M) {
	Reexec()
	switch os.Getenv(roleVariable) {
	case "notify":
		sendNotices(os.Args[1:])
	case "monitor":
		playMonitor(os.Args[1], os.Args[2] == "process-tree")
	default:
		os.Exit(m.Run())
	}
}

func sendNotices(notices []string) {
	conn, err := net.Dial("unixgram", os.Getenv("NOTIFY_SOCKET"))
	for _, notice := range notices {
		if err == nil {
			_, err = conn.Write([]byte(notice))
		}
	}
	if err != nil {
		panic(err)
	}
}

// notify returns a shell command that sends each notice as a datagram.
func notify(notices ...string) string {
	self, _ := os.Executable()
	return fmt.Sprintf("GORACE=atexit_sleep_ms=0 %s=notify %s %s", roleVariable, self, strings.Join(notices, " "))
}

// rig is a runner with the events that it has sent and no test has taken yet.
type rig struct {
	testing.TB
	*Runner
	dir     string
	backlog map[job.ID][]job.Event
	next    uint64
}

func inBothModes(t *testing.T, test func(t *testing.T, r *rig)) {
	for _, mode := range []string{"cgroup", "process-tree"} {
		t.Run(mode, func(t *testing.T) { test(t, newRig(t, mode)) })
	}
}

func newRig(t testing.TB, mode string) *rig {
	// Unlike t.TempDir, this folder lets other users in.
	dir, err := os.MkdirTemp("", "runner")
	must(t, err)
	must(t, os.Chmod(dir, 0o777))
	r := &rig{TB: t, dir: dir}
	r.open(Config{Host: "h1", Dir: filepath.Join(dir, "state"), WorkDir: dir, NoCgroups: mode != "cgroup"})
	t.Cleanup(func() {
		r.reopen()
		if _, err := r.sweep(context.Background(), r.jobOwner, 0); err != nil {
			t.Error(err)
		}
		r.Close()
		if exists(string(r.subtree)) {
			t.Errorf("cgroup %s is left", r.subtree)
		}
		must(t, os.RemoveAll(dir))
	})
	if r.Containment() != mode {
		t.Skip("cgroup v2 is not writable here")
	}
	return r
}

func (r *rig) open(cfg Config) {
	var err error
	r.Runner, err = New(cfg)
	must(r, err)
	r.backlog = map[job.ID][]job.Event{}
}

func (r *rig) reopen() {
	r.Close()
	r.open(r.cfg)
}

func shell(script string) *apptree.Process {
	return &apptree.Process{Name: "app", Kind: apptree.KindCommand, Command: []string{"/bin/sh", "-c", script}, StopSignal: "TERM"}
}

func (r *rig) order(verb job.Verb, id job.ID) { r.Do(job.Action{Verb: verb, ID: id}) }

func (r *rig) begin(spec *apptree.Process) job.ID {
	r.next++
	id := job.ID{Name: spec.Name, Incarnation: r.next}
	r.Do(job.Action{Verb: job.Prepare, ID: id, Spec: spec, HostAddress: "127.0.0.1"})
	return id
}

func (r *rig) prepare(spec *apptree.Process) (job.ID, job.Handle) {
	r.Helper()
	id := r.begin(spec)
	return id, r.expect(id, job.Prepared).Handle
}

// launch releases a job and expects its first event.
func (r *rig) launch(spec *apptree.Process, first job.Happening) (job.ID, job.Handle) {
	r.Helper()
	id, h := r.prepare(spec)
	r.order(job.Release, id)
	r.expect(id, first)
	return id, h
}

// expect fails unless the job's very next event is of this kind.
func (r *rig) expect(id job.ID, what job.Happening) job.Event {
	r.Helper()
	for len(r.backlog[id]) == 0 {
		select {
		case event := <-r.Events():
			r.backlog[event.ID] = append(r.backlog[event.ID], event)
		case <-time.After(patience):
			r.Fatalf("%s: no event; want happening %d", id, what)
		}
	}
	event := r.backlog[id][0]
	r.backlog[id] = r.backlog[id][1:]
	if event.What != what {
		r.Fatalf("%s: got %+v; want happening %d", id, event, what)
	}
	return event
}

// expectEnd expects Exited, with each of phrases in its Detail, and Empty.
func (r *rig) expectEnd(id job.ID, phrases ...string) job.Event {
	r.Helper()
	exited := r.expect(id, job.Exited)
	mustContain(r, exited.Detail, phrases...)
	r.expect(id, job.Empty)
	return exited
}

// expectQuiet runs another job to its end, in which time id must send nothing.
func (r *rig) expectQuiet(id job.ID) {
	r.Helper()
	other, _ := r.launch(shell("sleep 0.05"), job.Ready)
	r.expectEnd(other)
	if len(r.backlog[id]) > 0 {
		r.Fatalf("%s: unexpected %+v", id, r.backlog[id])
	}
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) touch(name string) { must(r, os.WriteFile(r.path(name), []byte("x"), 0o666)) }

func (r *rig) size(name string) int {
	data, _ := os.ReadFile(r.path(name))
	return len(data)
}

// awaitFile is a shell command that waits for touch.
func awaitFile(name string) string { return "until [ -e " + name + " ]; do sleep 0.01; done" }

// identityIn waits for a process to write its pid to a file.
func (r *rig) identityIn(name string) detector.Identity {
	r.Helper()
	pid := 0
	eventually(r, "a pid in "+name, func() bool {
		text, _ := os.ReadFile(r.path(name))
		pid, _ = strconv.Atoi(strings.TrimSpace(string(text)))
		return pid > 0
	})
	id, err := detector.Identify(pid)
	must(r, err)
	return id
}

func (r *rig) awaitLog(phrase string) (text string) {
	r.Helper()
	eventually(r, phrase+" in the log", func() bool {
		data, _ := os.ReadFile(LogPath(r.cfg.Dir, "app"))
		text = string(data)
		return strings.Contains(text, phrase)
	})
	return text
}

// stranger starts a process that belongs to no job.
func stranger(t testing.TB) detector.Identity {
	command := exec.Command("sleep", "600")
	must(t, command.Start())
	t.Cleanup(func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	})
	id, err := detector.Identify(command.Process.Pid)
	must(t, err)
	return id
}

func running(id detector.Identity) bool {
	entry, err := detector.Inspect(id.PID)
	return err == nil && entry.Identity == id && !entry.Zombie
}

func reaped(id detector.Identity) bool {
	now, err := detector.Identify(id.PID)
	return errors.Is(err, detector.ErrGone) || err == nil && now != id
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustContain(t testing.TB, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("%q lacks %q", text, phrase)
		}
	}
}

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("changing users needs root")
	}
}

func anyLeft(h job.Handle) bool { return !contain.Of(h).Empty() }
