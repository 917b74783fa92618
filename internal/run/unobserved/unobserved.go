// Package unobserved tells the monitor while it cannot look at a job.
//
// A job is looked at in several ways, such as the process table and its notify socket,
// and each can fail by itself. The monitor hears one job.Unobserved whenever the first
// cause changes, and an empty one only when every way works again. The parts of a job
// share one Causes.
package unobserved

import (
	"context"
	"maps"
	"slices"
	"sync"

	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/retry"
	"coppice/internal/sys/shortage"
)

// Problem is a clause that says which way of looking at a job fails.
type Problem string

// Causes holds the cause of each Problem that one job has. It is safe for concurrent use.
type Causes struct {
	id   job.ID
	emit func(context.Context, job.Event)

	mu       sync.Mutex
	causes   map[Problem]string
	reported string
}

// New returns the Causes of a job that can be looked at.
func New(id job.ID, emit func(context.Context, job.Event)) *Causes {
	return &Causes{id: id, emit: emit}
}

// Set gives the cause of a problem, or with "" says that it is over. Nothing is
// reported once ctx has ended.
func (c *Causes) Set(ctx context.Context, problem Problem, cause string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case cause == "":
		delete(c.causes, problem)
	case c.causes == nil:
		c.causes = map[Problem]string{problem: cause}
	default:
		c.causes[problem] = cause
	}
	text := ""
	if len(c.causes) > 0 {
		first := slices.Min(slices.Collect(maps.Keys(c.causes)))
		text = detail.Sentence(string(first) + ": " + c.causes[first])
	}
	if text != c.reported {
		c.reported = text
		c.emit(ctx, job.Event{What: job.Unobserved, ID: c.id, Detail: text})
	}
}

// Outlast repeats a look at the job for as long as a shortage of the host makes it
// fail, or until ctx ends. It reports the shortage meanwhile.
func Outlast[T any](ctx context.Context, c *Causes, problem Problem, look func() (T, error)) (T, error) {
	var pause retry.Pause
	for {
		result, err := look()
		lack := shortage.Behind(err)
		if c.Set(ctx, problem, string(lack)); lack == "" || !pause.Wait(ctx) {
			return result, err
		}
	}
}
