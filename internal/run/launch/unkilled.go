package launch

import (
	"context"
	"sync"

	"coppice/internal/sys/wait"
)

// unkilledRun is a read-only helper that is not known to have ended, long after its SIGKILL.
type unkilledRun struct {
	gone chan struct{}
	// unmade is set if that is the host's doing, and not the helper's.
	unmade error
}

// unkilledRuns holds each such run until it ends, so that the same command is not
// run again meanwhile. Its zero value is empty.
type unkilledRuns struct {
	mu   sync.Mutex
	runs map[string]*unkilledRun
}

// add does nothing for a run that has ended.
func (u *unkilledRuns) add(key string, run *unkilledRun) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.runs == nil {
		u.runs = map[string]*unkilledRun{}
	}
	if !wait.IsClosed(run.gone) {
		u.runs[key] = run
	}
}

// ended may come before add.
func (u *unkilledRuns) ended(key string, run *unkilledRun) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if close(run.gone); u.runs[key] == run {
		delete(u.runs, key)
	}
}

// await waits for the last run of a command to end. It returns that run if ctx ends first.
func (u *unkilledRuns) await(ctx context.Context, key string) *unkilledRun {
	u.mu.Lock()
	run := u.runs[key]
	u.mu.Unlock()
	if run == nil {
		return nil
	}
	select {
	case <-run.gone:
		return nil
	case <-ctx.Done():
		return run
	}
}
