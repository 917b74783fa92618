package guard

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/reserve"
	"coppice/internal/sys/wait"
)

// spareDescriptors is enough for the search that follows a kill, for a few
// agents and connections to systemd, and for a new monitor.
const spareDescriptors = 24

// guardedJobs holds the guarded jobs, and has them killed when their lease ends. It has a
// timer of its own, and does nothing that can block while it holds its lock.
type guardedJobs struct {
	log    *zap.Logger
	timer  *clock.Timer
	spare  reserve.Descriptors
	killer *killer
	// changed is nudged when nothing is left of a doomed job.
	changed    chan struct{}
	ctx        context.Context
	stop       context.CancelFunc
	lockMemory sync.Once

	mu   sync.Mutex
	rule lease.Guard
	all  map[job.ID]*guardedJob
	// unready holds the jobs that are not doomed, and whose kill could not be prepared.
	unready map[job.ID]*guardedJob
}

// guardedJob is a job, and what the guard needs to kill it.
type guardedJob struct {
	lease.GuardedJob
	killHandle *contain.KillHandle
	// ctx ends when it is forgotten: an agent's late stop would hit the next incarnation.
	ctx    context.Context
	forget context.CancelFunc
	// doomed says that its lease is over and the killer has it. No field changes from then on.
	doomed bool
}

func newGuardedJobs(log *zap.Logger, kinds driver.Kinds) (*guardedJobs, error) {
	timer, err := clock.NewTimer()
	if err != nil {
		return nil, err
	}
	g := &guardedJobs{log: log, timer: timer, changed: make(chan struct{}, 1), all: map[job.ID]*guardedJob{}, unready: map[job.ID]*guardedJob{}}
	g.killer = newKiller(log, kinds, g.spare.Release, g.gone)
	g.ctx, g.stop = context.WithCancel(context.Background())
	// Descriptors that are opened early get low numbers, which even a low limit allows. A job is refused without them.
	_ = g.spare.Fill(spareDescriptors)
	go g.keepTime()
	return g, nil
}

func (g *guardedJobs) close() {
	g.stop()
	g.timer.Close()
	g.spare.Release()
}

func (g *guardedJobs) keepTime() {
	for {
		select {
		case <-g.timer.C:
			g.mu.Lock()
			g.enforce()
			g.mu.Unlock()
		case <-g.ctx.Done():
			return
		}
	}
}

// enforce follows every change that can doom a job. The lock is held.
func (g *guardedJobs) enforce() {
	var doomed []*guardedJob
	for _, guarded := range g.rule.TakeExpired(clock.Now()) {
		known := g.all[guarded.ID]
		known.doomed, doomed = true, append(doomed, known)
		delete(g.unready, guarded.ID)
	}
	if len(doomed) > 0 {
		g.killer.kill(doomed, g.rule.Term().Length.KillMargin())
	}
	if at, ok := g.rule.Deadline(); ok {
		g.timer.Set(at)
	}
}

func (g *guardedJobs) extend(term lease.Term) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.rule.Extend(term)
	g.enforce()
}

// protect reports whether all is ready for the job's kill. If not, it must not
// be started; but it may run already, so it is guarded all the same.
func (g *guardedJobs) protect(guarded lease.GuardedJob) bool {
	// A host that has no movable process is spared the memory.
	g.lockMemory.Do(func() {
		go func() {
			if err := reserve.Memory(); err != nil {
				g.log.Info("the guard is not locked in memory, so a disk that hangs can delay it", zap.Error(err))
			}
		}()
	})
	return g.take(guarded) == nil
}

func (g *guardedJobs) take(guarded lease.GuardedJob) error {
	killHandle, err := g.prepare(guarded.Handle)
	g.mu.Lock()
	defer g.mu.Unlock()
	known := g.all[guarded.ID]
	if known == nil {
		known = &guardedJob{killHandle: &contain.KillHandle{}}
		known.ctx, known.forget = context.WithCancel(g.ctx)
		g.all[guarded.ID] = known
	}
	switch {
	case known.doomed:
		if err == nil {
			killHandle.Close()
		}
		err = nil
	case err == nil:
		known.killHandle.Close()
		known.GuardedJob, known.killHandle = guarded, killHandle
		delete(g.unready, guarded.ID)
	default:
		known.GuardedJob, g.unready[guarded.ID] = guarded, known
	}
	g.rule.Protect(guarded)
	g.enforce()
	return err
}

func (g *guardedJobs) prepare(h job.Handle) (*contain.KillHandle, error) {
	if err := g.spare.Fill(spareDescriptors); err != nil {
		return nil, err
	}
	return g.killer.prepare(h)
}

// mend tries again what protect could not do, and returns the fault that remains.
func (g *guardedJobs) mend() (fault string) {
	for {
		guarded, found := g.anyUnready()
		if !found {
			return ""
		}
		if err := g.take(guarded); err != nil {
			// All have the same cause, and a text that varied would be logged again and again.
			if errno, ok := errors.AsType[syscall.Errno](err); ok {
				err = errno
			}
			return fmt.Sprintf("its guard cannot prepare a kill, so it takes no movable process: %v; raise the limit on open files", err)
		}
	}
}

func (g *guardedJobs) anyUnready() (lease.GuardedJob, bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, known := range g.unready {
		return known.GuardedJob, true
	}
	return lease.GuardedJob{}, false
}

// forget also ends a kill that is under way.
func (g *guardedJobs) forget(id job.ID) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.drop(id)
}

// gone is called by the killer when nothing is left of a job.
func (g *guardedJobs) gone(guarded *guardedJob) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.all[guarded.ID] == guarded {
		g.drop(guarded.ID)
	}
	wait.Nudge(g.changed)
}

func (g *guardedJobs) drop(id job.ID) {
	if known := g.all[id]; known != nil {
		known.forget()
		known.killHandle.Close()
	}
	g.rule.Forget(id)
	delete(g.all, id)
	delete(g.unready, id)
}

func (g *guardedJobs) term() lease.Term {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.rule.Term()
}

func (g *guardedJobs) list() []lease.GuardedJob {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.rule.Jobs()
}

func (g *guardedJobs) idle() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.rule.Idle()
}

func (g *guardedJobs) mayFeed(now time.Duration) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.rule.MayFeed(now)
}
