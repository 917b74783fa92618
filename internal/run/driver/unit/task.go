package unit

import (
	"context"
	"math/rand/v2"
	"syscall"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/sys/plain"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

const (
	maxDetail = 400
	// killPatience is how long a kill may take before it is reported.
	killPatience = 5 * time.Second
)

// task sees one job through, in one goroutine. Whatever that waits for ends
// with a Kill, so that a silent systemd cannot hold one up.
type task struct {
	r           *Runner
	id          job.ID
	unit        string
	spec        *apptree.Process
	hostAddress string
	log         *zap.Logger

	released chan struct{}
	// alive ends with Kill or Close, and wanted with Terminate too.
	alive, wanted context.Context
	kill, stop    context.CancelFunc

	handle job.Handle
	claim  claim
	note   note
	feed   *feed
	// loose says that the unit may have processes which are this job's.
	loose    bool
	stopSent bool
	// starting lasts until systemd has been asked for the start.
	starting bool
	progress
}

// ending is how a job's main process ended, or why there was none.
type ending struct {
	ok     bool
	detail string
	fault  job.Fault
	// unmade says that its start failed through no fault of its own.
	unmade bool
}

func newTask(r *Runner, a job.Action) *task {
	t := &task{r: r, id: a.ID, spec: a.Spec, hostAddress: a.HostAddress, handle: a.Handle, released: make(chan struct{})}
	if t.spec == nil {
		// A job that has left the definition can still be adopted and stopped.
		t.spec = &apptree.Process{Name: a.ID.Name}
	}
	if a.Verb == job.Prepare {
		t.handle = job.Handle{Main: thisBoot(), Unit: t.spec.Unit, Marker: r.owner.Marker(rand.Uint32())}
	}
	t.unit, t.claim = t.handle.Unit, claimOf(t.handle)
	t.log = r.cfg.Log.With(zap.Stringer("job", a.ID), zap.String("unit", t.unit))
	t.alive, t.kill = context.WithCancel(r.ctx)
	t.wanted, t.stop = context.WithCancel(t.alive)
	return t
}

// order is called with the runner's lock held.
func (t *task) order(verb job.Verb) {
	switch {
	case verb == job.Release && !wait.IsClosed(t.released):
		close(t.released)
	case verb == job.Terminate:
		t.stop()
	case verb == job.Kill:
		t.kill()
	}
}

func (t *task) run(a job.Action) {
	defer t.kill()
	t.feed = t.r.bus.follow(t.unit)
	defer t.feed.close()
	var end ending
	if a.Verb == job.Adopt {
		end = t.adopt(a.WasReady)
	} else {
		end = t.start()
		t.starting = false
	}
	if t.r.ctx.Err() != nil {
		if !t.loose {
			t.retire()
		}
		return
	}
	if t.loose && t.alive.Err() != nil {
		t.destroy()
	}
	t.emit(job.Event{What: job.Exited, OK: end.ok, Detail: end.detail, Fault: end.fault, Unmade: end.unmade})
	if t.loose && !t.awaitRest() {
		t.destroy()
	}
	if !t.loose {
		t.retire()
		t.emit(job.Event{What: job.Empty})
	}
}

func (t *task) emit(event job.Event) {
	event.ID, event.Detail = t.id, plain.Clip(plain.Line(event.Detail), maxDetail)
	if t.r.ctx.Err() == nil {
		select {
		case t.r.events <- event:
		case <-t.r.ctx.Done():
		}
	}
}

// persist tells the monitor while a step does not get through, since the time
// that this takes is not the job's.
func (t *task) persist(ctx context.Context, step func() error) error {
	w := &waiting{t: t, what: job.Unobserved, prefix: "systemd cannot be asked about it: "}
	patience := silenceBeforeUnobserved
	if t.starting {
		w.what, w.prefix, patience = job.Thwarted, "", silenceBeforeThwarted
	}
	defer w.end()
	defer time.AfterFunc(patience, w.overdue).Stop()
	return persist(ctx, func(err error) { t.log.Warn("waiting for systemd", zap.Error(err)) }, func() error { return w.note(step()) })
}

// outlast repeats a step only while a shortage makes it fail.
func (t *task) outlast(ctx context.Context, step func() error) (err error) {
	_ = t.persist(ctx, func() error { // err says more
		if err = step(); shortage.Behind(err) == "" {
			return nil
		}
		return err
	})
	return err
}

// refresh returns false if ctx ended first.
func (t *task) refresh(ctx context.Context) bool {
	for t.persist(ctx, func() error { return t.feed.refresh(ctx) }) != nil {
		if !wait.Sleep(ctx, time.Second) {
			return false
		}
	}
	return true
}

// stopOrder is ready while a Terminate has yet to be passed on.
func (t *task) stopOrder() <-chan struct{} {
	if t.stopSent {
		return nil
	}
	return t.wanted.Done()
}

func (t *task) sendStop() {
	t.stopSent = true
	t.claim.withdraw()
	err := t.persist(t.alive, func() error {
		now, err := t.r.bus.read(t.alive, t.unit)
		if err != nil {
			return err
		}
		// At shutdown a stop is queued already, and waits for the host to leave.
		return t.r.bus.stop(t.alive, t.unit, now.facts.busy())
	})
	if err != nil && t.alive.Err() == nil {
		t.log.Warn("the unit will be killed after its stop_timeout", zap.Error(err))
	}
}

// awaitRest waits until nothing of the unit is left, and nothing can come. It
// returns false after a Kill or Close.
func (t *task) awaitRest() bool {
	for t.alive.Err() == nil {
		if t.feed.facts.atRest() {
			// A start may have slipped in before the permit went.
			if !t.claim.withdraw() || !t.refresh(t.alive) {
				return false
			}
			if t.feed.facts.atRest() {
				return t.awaitLeftovers()
			}
		}
		select {
		case c := <-t.feed.changes:
			if t.feed.take(c); c.job != 0 && t.feed.facts.phase() == down {
				t.refresh(t.alive)
			}
		case <-t.feed.stale:
			t.refresh(t.alive)
		case <-t.stopOrder():
			if t.alive.Err() == nil {
				t.sendStop()
			}
		case <-t.alive.Done():
		}
	}
	return false
}

// awaitLeftovers sees to what systemd spares under KillMode=process or none.
func (t *task) awaitLeftovers() bool {
	members := t.members()
	if members.AwaitEmpty(t.wanted) != nil {
		if t.alive.Err() != nil {
			return false
		}
		_ = members.Terminate(syscall.SIGTERM) // a Kill follows if this fails
		if members.AwaitEmpty(t.alive) != nil {
			return false
		}
	}
	t.loose = false
	return true
}

func (t *task) members() *contain.Set { return contain.Of(job.Handle{Cgroup: t.handle.Cgroup}) }

// destroy keeps at it until nothing is left, or the runner closes.
func (t *task) destroy() {
	for limit := killPatience; t.loose && t.r.ctx.Err() == nil; limit = min(2*limit, time.Hour) {
		round, cancel := context.WithTimeout(t.r.ctx, limit)
		err := destroy(round, t.r.bus, t.handle)
		cancel()
		if t.loose = err != nil; t.loose {
			t.emit(job.Event{What: job.StopFailed, Detail: err.Error()})
		}
	}
}

func (t *task) retire() {
	if checkName(t.unit) == nil {
		t.claim.remove()
	}
	t.r.mu.Lock()
	defer t.r.mu.Unlock()
	delete(t.r.tasks, t.id)
	if def := t.r.def; def != nil && (def.Processes[t.id.Name] == nil || def.Processes[t.id.Name].Unit != t.unit) {
		wait.Nudge(t.r.untidy)
	}
}
