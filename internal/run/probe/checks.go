package probe

import (
	"context"
	"sync"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/run/workgroup"
	"coppice/internal/sys/shortage"
)

// Checks runs the checks of the watched jobs, and reports each result as job.Probed.
// The probes of a watch begin only when those of the job's previous watch have ended.
type Checks struct {
	probes *Probes
	work   *workgroup.Group
	emit   func(context.Context, job.Event)

	mu      sync.Mutex
	watches map[job.ID]*watch
}

// watch is the running checks of one job.
type watch struct {
	cancel context.CancelFunc
	done   chan struct{}
}

// NewChecks watches nothing yet.
func NewChecks(probes *Probes, work *workgroup.Group, emit func(context.Context, job.Event)) *Checks {
	return &Checks{probes: probes, work: work, emit: emit, watches: map[job.ID]*watch{}}
}

// Watch runs the checks with these indexes, in place of any earlier ones of the job. It never blocks.
func (c *Checks) Watch(of Target, indexes []int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	earlier := c.watches[of.ID]
	if earlier != nil {
		earlier.cancel()
	}
	ctx, cancel := context.WithCancel(c.work.Context())
	w := &watch{cancel: cancel, done: make(chan struct{})}
	c.watches[of.ID] = w
	c.work.Go(func() {
		defer close(w.done)
		if earlier != nil {
			<-earlier.done
		}
		var checks sync.WaitGroup
		for _, index := range indexes {
			if of.Spec != nil && index >= 0 && index < len(of.Spec.Checks) {
				checks.Go(func() { c.run(ctx, of, index) })
			}
		}
		checks.Wait()
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.watches[of.ID] == w {
			cancel()
			delete(c.watches, of.ID)
		}
	})
}

// Unwatch ends a Watch, and never blocks.
func (c *Checks) Unwatch(id job.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// The entry stays until its probes have ended, for the next watch to wait on.
	if w := c.watches[id]; w != nil {
		w.cancel()
	}
}

// run first probes one interval after the Watch, which gives a job that is
// ready by its exec alone the time to open its port.
func (c *Checks) run(ctx context.Context, of Target, index int) {
	check := of.Spec.Checks[index]
	p := prober{shared: c.probes, of: of, probe: check.Probe}
	ticker := time.NewTicker(max(check.Every, time.Millisecond))
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		result := p.run(ctx, check.Timeout)
		if !result.ok && result.took > check.Timeout+Stall && ctx.Err() == nil {
			result = p.run(ctx, check.Timeout)
		}
		if !result.ok && result.unmade == nil && len(check.Probe.Command) > 0 {
			// A command that could not fork may fail without saying why.
			if lack := shortage.OfRoom(ctx); lack != "" {
				result = p.unmade(lack)
			}
		}
		c.emit(ctx, job.Event{What: job.Probed, ID: of.ID, Check: index, OK: result.ok, Detail: result.detail, Took: result.took, Unmade: result.unmade != nil})
	}
}
