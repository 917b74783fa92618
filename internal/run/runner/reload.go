package runner

import (
	"context"
	"syscall"

	"coppice/internal/core/job"
	"coppice/internal/run/driver"
)

// Reload has a job read its configuration again; see driver.Reloader.
func (r *Runner) Reload(ctx context.Context, id job.ID) error {
	switch j := r.job(id).(type) {
	case nil:
		return driver.ErrNotRunning
	case driver.Reloader:
		return j.Reload(ctx)
	}
	return driver.Unsupported("its kind of process has nothing to reload; use `coppice restart`")
}

// Signal sends a signal to a job's main process; see driver.Signaller.
func (r *Runner) Signal(ctx context.Context, id job.ID, sig syscall.Signal) error {
	switch j := r.job(id).(type) {
	case nil:
		return driver.ErrNotRunning
	case driver.Signaller:
		return j.Signal(ctx, sig)
	}
	return driver.Unsupported("its kind of process runs no program that could take a signal")
}

func (r *Runner) job(id job.ID) driver.Job {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil
	}
	return r.jobs[id]
}
