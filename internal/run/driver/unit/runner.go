// Package unit runs existing systemd services as a monitor's jobs. It takes the
// job.Actions of processes of kind unit, and answers with job.Events.
//
// A drop-in keeps each service from restarting, and lets it start only while a
// permit exists. Whoever withdraws the permit has stopped every start that is
// still on its way: from a frozen monitor, from systemd's queue or from a boot.
package unit

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/sys/wait"
)

const (
	eventQueue = 1024
	// closeWait bounds how long Close waits for a hung disk or systemd.
	closeWait = 3 * time.Second
)

// Config configures a Runner.
type Config struct {
	Host apptree.HostName
	// Dir is this monitor's private folder.
	Dir string
	Log *zap.Logger
	// AwaitReady waits for a job's `ready` table, once systemd calls it active.
	AwaitReady func(ctx context.Context, id job.ID, spec *apptree.Process, hostAddress string) bool
	// Trial says that the host only stands for a real one. Only the services
	// that it starts get a drop-in then, and only until Close or a reboot.
	Trial bool
}

// Runner runs the units of one monitor. It leaves systemd alone until one is in use.
type Runner struct {
	cfg    Config
	owner  contain.Owner
	bus    *bus
	events chan job.Event

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	// tidying is held while drop-ins change or a stray is stopped.
	tidying latch
	untidy  chan struct{}

	mu    sync.Mutex
	tasks map[job.ID]*task
	def   *apptree.Definition
}

// New returns a runner with no jobs.
func New(cfg Config) *Runner {
	if cfg.Log == nil {
		cfg.Log = zap.NewNop()
	}
	r := &Runner{
		cfg: cfg, owner: contain.OwnerOf(cfg.Dir + "\x00units"), bus: newBus(), events: make(chan job.Event, eventQueue),
		tidying: newLatch(), untidy: make(chan struct{}, 1), tasks: map[job.ID]*task{},
	}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.running.Go(r.keepTidy)
	return r
}

// Events returns the news of all jobs. The channel is never closed.
func (r *Runner) Events() <-chan job.Event { return r.events }

// Do begins an action, and never blocks. It reports whether the action was one
// for this runner; those of other kinds of process, and all checks, are not.
func (r *Runner) Do(a job.Action) (taken bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch t := r.tasks[a.ID]; {
	case a.Verb == job.Watch, a.Verb == job.Unwatch, a.Verb == job.Amend:
		return false
	case t != nil:
		t.order(a.Verb)
	case a.Verb == job.Prepare && a.Spec.Kind == apptree.KindUnit, a.Verb == job.Adopt && a.Handle.Unit != "":
		if r.ctx.Err() == nil {
			t = newTask(r, a)
			r.tasks[a.ID] = t
			r.running.Go(func() { t.run(a) })
		}
	default:
		return false
	}
	return true
}

// jobsOn counts this runner's jobs that stand for a unit.
func (r *Runner) jobsOn(unit string) (count int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range r.tasks {
		if t.unit == unit {
			count++
		}
	}
	return count
}

// Close ends held jobs, and leaves released ones running.
func (r *Runner) Close() {
	r.mu.Lock()
	r.cancel()
	r.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	go func() {
		defer cancel()
		r.running.Wait()
		if r.cfg.Trial {
			if err := r.setFree(ctx, nil); err != nil {
				r.cfg.Log.Warn("cannot remove the drop-ins of units", zap.Error(err))
			}
		}
	}()
	<-ctx.Done()
	r.bus.close()
}

// thisBoot is the Main of a handle whose main process is not known yet.
func thisBoot() detector.Identity { return detector.Identity{Boot: detector.BootID()} }

// persist repeats a step until it succeeds, or fails for good, or ctx ends.
func persist(ctx context.Context, complain func(error), step func() error) error {
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err := step()
		if err == nil || errors.As(err, &refusal{}) {
			return err
		}
		// A re-exec is over before this.
		if pause > 500*time.Millisecond && pause < time.Second && ctx.Err() == nil {
			complain(err)
		}
		if !wait.Sleep(ctx, pause) {
			return fmt.Errorf("%w (%w)", ctx.Err(), err)
		}
	}
}

// latch is a lock whose wait can be given up.
type latch chan struct{}

func newLatch() latch { return make(latch, 1) }

func (l latch) with(ctx context.Context, f func() error) error {
	select {
	case l <- struct{}{}:
		defer func() { <-l }()
		return f()
	case <-ctx.Done():
		return ctx.Err()
	}
}
