// Package drivertest runs the real drivers under a real runner, as a monitor would. Its
// own test is the conformance suite, which every registered kind must pass.
//
// A Runner ends, when its test does, all the processes that were started through it, and
// touches no others. The tests of the drivers and of their shared parts use it, from
// external test packages, and call Main from their TestMain.
package drivertest

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver"
	"coppice/internal/run/driver/registry"
	"coppice/internal/run/host"
	"coppice/internal/run/runner"
	"coppice/internal/run/sweep"
	"coppice/internal/sys/wait"
)

// Patience is how long a test waits for something that should happen at once.
const Patience = 30 * time.Second

// Runner is a runner of all registered kinds, with the events that it has sent and no
// test has taken yet.
type Runner struct {
	testing.TB
	*runner.Runner
	// Config is what Reopen uses.
	Config host.Config
	// Host and Drivers are those of the present runner.
	Host    *host.Host
	Drivers map[apptree.Kind]driver.Driver
	// Dir is the jobs' working folder.
	Dir string

	backlog map[job.ID][]job.Event
	next    uint64
}

// InBothModes runs a test with cgroups and without.
func InBothModes(t *testing.T, test func(t *testing.T, r *Runner)) {
	for _, mode := range []string{"cgroup", "process-tree"} {
		t.Run(mode, func(t *testing.T) { test(t, NewRunner(t, mode)) })
	}
}

// NewRunner takes the mode "cgroup" or "process-tree", and skips the test if that is not to be had.
func NewRunner(t testing.TB, mode string) *Runner {
	// Unlike t.TempDir, this folder lets other users in.
	dir, err := os.MkdirTemp("", "runner")
	Must(t, err)
	Must(t, os.Chmod(dir, 0o777))
	r := &Runner{TB: t, Dir: dir}
	r.Open(host.Config{Host: "h1", Dir: filepath.Join(dir, "state"), WorkDir: dir, NoCgroups: mode != "cgroup"})
	t.Cleanup(func() {
		r.Reopen()
		if err := sweep.New(r.Host.Forker, r.Host.Markers, nil).KillAll(context.Background()); err != nil {
			t.Error(err)
		}
		r.Close()
		if subtree := r.Host.Forker.Subtree(); Exists(string(subtree)) {
			t.Errorf("cgroup %s is left", subtree)
		}
		Must(t, os.RemoveAll(dir))
	})
	if r.Containment() != mode {
		t.Skip("cgroup v2 is not writable here")
	}
	return r
}

// Open begins a new runner, after a Close.
func (r *Runner) Open(cfg host.Config) {
	r.Config, r.Drivers, r.backlog = cfg, map[apptree.Kind]driver.Driver{}, map[job.ID][]job.Event{}
	var kinds driver.Kinds
	for _, kind := range registry.Kinds {
		watched := *kind
		watched.Open = func(h *host.Host) driver.Driver {
			r.Host, r.Drivers[kind.Name] = h, kind.Open(h)
			return r.Drivers[kind.Name]
		}
		kinds = append(kinds, &watched)
	}
	var err error
	r.Runner, err = runner.New(cfg, kinds)
	Must(r, err)
}

// Reopen replaces the runner, as a restart of the monitor does.
func (r *Runner) Reopen() {
	r.Close()
	r.Open(r.Config)
}

// Order gives a job a verb that needs nothing else.
func (r *Runner) Order(verb job.Verb, id job.ID) { r.Do(job.Action{Verb: verb, ID: id}) }

// Begin has the next incarnation of a process prepared.
func (r *Runner) Begin(spec *apptree.Process) job.ID {
	r.next++
	id := job.ID{Name: spec.Name, Incarnation: r.next}
	r.Do(job.Action{Verb: job.Prepare, ID: id, Spec: spec, HostAddress: "127.0.0.1"})
	return id
}

// Prepare is Begin, and expects Prepared.
func (r *Runner) Prepare(spec *apptree.Process) (job.ID, job.Handle) {
	r.Helper()
	id := r.Begin(spec)
	return id, r.Expect(id, job.Prepared).Handle
}

// Launch releases a job and expects its first event.
func (r *Runner) Launch(spec *apptree.Process, first job.Happening) (job.ID, job.Handle) {
	r.Helper()
	id, h := r.Prepare(spec)
	r.Order(job.Release, id)
	r.Expect(id, first)
	return id, h
}

// LaunchMoved returns the handle that a job has once it is up.
func (r *Runner) LaunchMoved(spec *apptree.Process) (job.ID, job.Handle) {
	r.Helper()
	id, _ := r.Launch(spec, job.Started)
	h := r.Expect(id, job.Moved).Handle
	r.Expect(id, job.Ready)
	return id, h
}

// Next returns the job's next event.
func (r *Runner) Next(id job.ID) job.Event {
	r.Helper()
	for timeout := time.After(Patience); len(r.backlog[id]) == 0; {
		select {
		case event := <-r.Events():
			r.backlog[event.ID] = append(r.backlog[event.ID], event)
		case <-timeout:
			r.Fatalf("%s: no event", id)
		}
	}
	event := r.backlog[id][0]
	r.backlog[id] = r.backlog[id][1:]
	return event
}

// Expect fails unless the job's very next event is of this kind.
func (r *Runner) Expect(id job.ID, what job.Happening) job.Event {
	r.Helper()
	event := r.Next(id)
	if event.What != what {
		r.Fatalf("%s: got %+v; want happening %d", id, event, what)
	}
	return event
}

// Await skips the job's events until one of this kind, and fails if it exits first.
func (r *Runner) Await(id job.ID, what job.Happening) job.Event {
	r.Helper()
	for began := time.Now(); time.Since(began) < Patience; {
		if event := r.Next(id); event.What == what {
			return event
		} else if event.What == job.Exited {
			r.Fatalf("%s has ended: %s", id, event.Detail)
		}
	}
	r.Fatalf("%s: no happening %d", id, what)
	return job.Event{}
}

// ExpectEnd expects Exited, with each of phrases in its Detail, and Empty.
func (r *Runner) ExpectEnd(id job.ID, phrases ...string) job.Event {
	r.Helper()
	exited := r.Expect(id, job.Exited)
	MustContain(r, exited.Detail, phrases...)
	r.Expect(id, job.Empty)
	return exited
}

// ExpectQuiet runs another job to its end, in which time id must send nothing.
func (r *Runner) ExpectQuiet(id job.ID) {
	r.Helper()
	other, _ := r.Launch(Shell("sleep 0.05"), job.Ready)
	r.ExpectEnd(other)
	if len(r.backlog[id]) > 0 {
		r.Fatalf("%s: unexpected %+v", id, r.backlog[id])
	}
}

// Sweep ends and counts all leftovers, as a monitor with an empty store does.
func (r *Runner) Sweep(ctx context.Context) (count int, err error) {
	found, err := r.Leftovers(nil, nil, &apptree.Definition{})
	for _, left := range found {
		err = errors.Join(err, left.End(ctx))
	}
	return len(found), err
}

// Destroy takes the steps by which a guard ends a job, but tries Finish only once.
func Destroy(ctx context.Context, h job.Handle) error {
	kind := registry.Kinds.OfHandle(h)
	destroyer := kind.NewDestroyer()
	if err := destroyer.Prepare(h); err != nil {
		return err
	}
	killHandle, err := contain.OpenKillHandle(h)
	if err != nil {
		return err
	}
	defer killHandle.Close()
	var sets []*contain.Set
	if kind.Forked {
		sets = append(sets, contain.Of(h))
	}
	killHandle.Halt()
	destroyer.Withdraw(ctx, h)
	destroyer.Disable(h)
	contain.SendKillAll(sets)
	killHandle.SendKill()
	for {
		err := errors.Join(contain.KillAll(sets)...)
		if err == nil {
			return destroyer.Finish(ctx, h)
		}
		if !wait.Sleep(ctx, time.Millisecond) {
			return errors.Join(err, ctx.Err())
		}
	}
}
