// Package runner carries out a monitor's job.Actions, and answers with job.Events.
// Timeouts and policy are the monitor's.
//
// It gives each job to the driver of its kind, and each later order to that job and no
// other. It knows the drivers only by their interface. The monitor's shell calls it.
package runner

import (
	"context"
	"errors"
	"slices"
	"sync"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/driver"
	"coppice/internal/run/environment"
	"coppice/internal/run/host"
	"coppice/internal/run/probe"
	"coppice/internal/run/sweep"
)

// Runner runs the jobs of one monitor. It is safe for concurrent use.
type Runner struct {
	kinds   driver.Kinds
	drivers map[*driver.Kind]driver.Driver
	host    *host.Host
	checks  *probe.Checks

	mu     sync.Mutex
	closed bool
	jobs   map[job.ID]driver.Job
}

// New returns a runner with no jobs.
func New(cfg host.Config, kinds driver.Kinds) (*Runner, error) {
	h, err := host.Open(cfg, func(spec *apptree.Process) environment.Additions { return kinds.Environment(spec, cfg.Host) })
	if err != nil {
		return nil, err
	}
	r := &Runner{
		kinds: kinds, drivers: map[*driver.Kind]driver.Driver{}, host: h,
		checks: probe.NewChecks(h.Probes, h.Work, h.Emit), jobs: map[job.ID]driver.Job{},
	}
	for _, kind := range kinds {
		r.drivers[kind] = kind.Open(h)
	}
	return r, nil
}

// Containment returns "cgroup" or "process-tree".
func (r *Runner) Containment() string {
	if r.host.Forker.Subtree() == "" {
		return "process-tree"
	}
	return "cgroup"
}

// Events returns the events of all jobs. The channel is never closed.
func (r *Runner) Events() <-chan job.Event { return r.host.Events() }

// Crowded reports whether many starts wait for their turn.
func (r *Runner) Crowded() bool { return r.host.Queue.Crowded() }

// Do begins an action, and never blocks.
func (r *Runner) Do(a job.Action) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch known := r.jobs[a.ID]; {
	case r.closed:
	case a.Verb == job.Watch:
		r.checks.Watch(probe.Target{ID: a.ID, Spec: a.Spec, HostAddress: a.HostAddress}, a.Checks)
	case a.Verb == job.Unwatch:
		r.checks.Unwatch(a.ID)
	case known != nil:
		order(known, a)
	case a.Verb == job.Prepare:
		assignment := r.assign(a)
		r.jobs[a.ID] = r.drivers[r.kinds.OfSpec(assignment.Spec)].Start(assignment)
	case a.Verb == job.Adopt:
		r.jobs[a.ID] = r.drivers[r.kinds.OfHandle(a.Handle)].Adopt(r.assign(a), a.Handle, a.WasReady)
	}
}

func order(j driver.Job, a job.Action) {
	switch a.Verb {
	case job.Release:
		j.Release()
	case job.Terminate:
		j.Terminate(a.Restarting)
	case job.Kill:
		j.Kill()
	case job.Amend:
		if amender, ok := j.(driver.Amender); ok && a.Spec != nil {
			amender.Amend(a.Spec)
		}
	}
}

func (r *Runner) assign(a job.Action) driver.Assignment {
	id, spec := a.ID, a.Spec
	if spec == nil {
		// A job that has left the definition can still be adopted and stopped.
		spec = &apptree.Process{Name: id.Name}
	}
	return driver.Assignment{ID: id, Spec: spec, HostAddress: a.HostAddress, Done: func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.jobs, id)
	}}
}

// Verify says why this host could not run a process; see driver.Driver.
func (r *Runner) Verify(ctx context.Context, spec *apptree.Process, lenient bool) error {
	return r.drivers[r.kinds.OfSpec(spec)].Verify(ctx, spec, lenient)
}

// Advise returns a doubt about a process that Verify has passed, or ""; see driver.Adviser.
func (r *Runner) Advise(ctx context.Context, spec *apptree.Process) string {
	if adviser, ok := r.drivers[r.kinds.OfSpec(spec)].(driver.Adviser); ok {
		return adviser.Advise(ctx, spec)
	}
	return ""
}

// ReadLog returns a piece of a process's output.
func (r *Runner) ReadLog(ctx context.Context, spec *apptree.Process, request driver.LogRequest) (driver.LogPiece, error) {
	return r.drivers[r.kinds.OfSpec(spec)].ReadLog(ctx, spec, request)
}

// Follow takes the definition in force, and never blocks. Call it after the Adopt
// actions of a monitor's start, or a driver may stop what is yet to be adopted.
func (r *Runner) Follow(def *apptree.Definition) {
	for _, kind := range r.kinds {
		if follower, ok := r.drivers[kind].(driver.Follower); ok {
			follower.Follow(def)
		}
	}
}

// RestoreNotes writes again the notes that these jobs have lost with the folder.
func (r *Runner) RestoreNotes(recorded []job.Recorded) (err error) {
	for _, kind := range r.kinds {
		if keeper, ok := r.drivers[kind].(driver.NoteKeeper); ok {
			err = errors.Join(err, keeper.RestoreNotes(recorded))
		}
	}
	return err
}

// Leftovers returns what earlier monitors have started, apart from the recorded jobs
// that may still run. It never returns a job of this runner. guarded are the jobs that
// the guard knows. It can hang with a process, and after an error it may be repeated.
func (r *Runner) Leftovers(recorded []job.Recorded, guarded []job.ID, def *apptree.Definition) ([]job.Leftover, error) {
	forked := slices.DeleteFunc(slices.Clone(recorded), func(known job.Recorded) bool { return !r.kinds.OfHandle(known.Handle).Forked })
	processes := sweep.New(r.host.Forker, r.host.Markers, forked)
	found, err := processes.Leftovers(sweep.Grace)
	if err != nil {
		return nil, err
	}
	search := driver.Search{Recorded: recorded, Guarded: guarded, Definition: def, AccountsFor: processes.AccountsFor}
	for _, kind := range r.kinds {
		if found, err = r.drivers[kind].Leftovers(search, found); err != nil {
			return nil, err
		}
	}
	processes.RemoveFIFOs(r.host.Folder)
	leftovers := make([]job.Leftover, len(found))
	for i, left := range found {
		leftovers[i] = left.Leftover
	}
	return leftovers, nil
}

// Close ends probes and unreleased jobs, and leaves released jobs running.
func (r *Runner) Close() {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	for _, kind := range r.kinds {
		if closer, ok := r.drivers[kind].(driver.Closer); ok {
			closer.Close()
		}
	}
	r.host.Close()
}
