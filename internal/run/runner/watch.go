package runner

import (
	"context"
	"sync"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/sys/shortage"
)

// stall: a timeout that comes this late means that the monitor itself stood still.
const stall = 500 * time.Millisecond

// watch is the running checks of one job.
type watch struct {
	cancel context.CancelFunc
	done   chan struct{}
}

// watch replaces any earlier watch of the job. The runner's lock is held.
func (r *Runner) watch(a job.Action) {
	earlier := r.watches[a.ID]
	r.unwatch(a.ID)
	ctx, cancel := context.WithCancel(r.ctx)
	w := &watch{cancel: cancel, done: make(chan struct{})}
	r.watches[a.ID] = w
	r.running.Go(func() {
		defer close(w.done)
		if earlier != nil {
			<-earlier.done
		}
		var checks sync.WaitGroup
		for _, index := range a.Checks {
			if a.Spec != nil && index >= 0 && index < len(a.Spec.Checks) {
				checks.Go(func() { r.check(ctx, target{id: a.ID, spec: a.Spec, hostAddress: a.HostAddress}, index) })
			}
		}
		checks.Wait()
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.watches[a.ID] == w {
			cancel()
			delete(r.watches, a.ID)
		}
	})
}

// unwatch leaves the entry until its probes have ended, for the next watch to wait on.
func (r *Runner) unwatch(id job.ID) {
	if w := r.watches[id]; w != nil {
		w.cancel()
	}
}

// check first probes one interval after the Watch, which gives a job that is
// ready by its exec alone the time to open its port.
func (r *Runner) check(ctx context.Context, of target, index int) {
	check := of.spec.Checks[index]
	p := prober{r: r, of: of, probe: check.Probe}
	ticker := time.NewTicker(max(check.Every, time.Millisecond))
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		result := p.run(ctx, check.Timeout)
		if !result.ok && result.took > check.Timeout+stall && ctx.Err() == nil {
			result = p.run(ctx, check.Timeout)
		}
		if !result.ok && result.unmade == nil && len(check.Probe.Command) > 0 {
			// A command that cannot fork need not say so.
			if lack := shortage.OfRoom(ctx); lack != "" {
				result = p.unmade(lack)
			}
		}
		r.emit(ctx, job.Event{What: job.Probed, ID: of.id, Check: index, OK: result.ok, Detail: result.detail, Took: result.took, Unmade: result.unmade != nil})
	}
}
