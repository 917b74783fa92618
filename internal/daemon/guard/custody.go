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
	"coppice/internal/run/driver/vip"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/reserve"
	"coppice/internal/sys/wait"
)

// spareDescriptors is enough for the search that follows a kill, for a few
// agents and connections to systemd, and for a new monitor.
const spareDescriptors = 24

// custody holds the wards, and has them killed when their lease ends. It keeps
// that time by itself, and does nothing that can block while it holds its lock.
type custody struct {
	log    *zap.Logger
	timer  *clock.Timer
	spare  reserve.Descriptors
	killer *killer
	// changed is nudged when the last of a doomed ward is gone.
	changed    chan struct{}
	ctx        context.Context
	stop       context.CancelFunc
	lockMemory sync.Once

	mu   sync.Mutex
	rule lease.Guard
	held map[job.ID]*captive
	// unready holds the living wards whose kill would need something of the host.
	unready map[job.ID]*captive
}

// captive is a ward, and the guard's hold on it.
type captive struct {
	lease.GuardedJob
	grip *contain.KillHandle
	// ctx ends when it is forgotten: an agent's late stop would hit the next incarnation.
	ctx    context.Context
	forget context.CancelFunc
	// doomed says that the killer has it. It does not change from then on.
	doomed bool
}

func newCustody(log *zap.Logger) (*custody, error) {
	timer, err := clock.NewTimer()
	if err != nil {
		return nil, err
	}
	c := &custody{log: log, timer: timer, changed: make(chan struct{}, 1), held: map[job.ID]*captive{}, unready: map[job.ID]*captive{}}
	c.killer = newKiller(log, c.spare.Release, c.gone)
	c.ctx, c.stop = context.WithCancel(context.Background())
	// Early ones get low numbers, which even a low limit allows. A ward is refused without them.
	_ = c.spare.Fill(spareDescriptors)
	go c.keepTime()
	return c, nil
}

func (c *custody) close() {
	c.stop()
	c.timer.Close()
	c.spare.Release()
}

func (c *custody) keepTime() {
	for {
		select {
		case <-c.timer.C:
			c.mu.Lock()
			c.enforce()
			c.mu.Unlock()
		case <-c.ctx.Done():
			return
		}
	}
}

// enforce follows every change that can doom a ward. The lock is held.
func (c *custody) enforce() {
	var doomed []*captive
	for _, ward := range c.rule.TakeExpired(clock.Now()) {
		captive := c.held[ward.ID]
		captive.doomed, doomed = true, append(doomed, captive)
		delete(c.unready, ward.ID)
	}
	if len(doomed) > 0 {
		c.killer.kill(doomed, c.rule.Term().Length.KillMargin())
	}
	if at, ok := c.rule.Deadline(); ok {
		c.timer.Set(at)
	}
}

func (c *custody) extend(term lease.Term) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rule.Extend(term)
	c.enforce()
}

// protect reports whether all is ready for the ward's kill. If not, it must not
// be started; but it may run already, so it is taken into care all the same.
func (c *custody) protect(ward lease.GuardedJob) bool {
	// A host that has no movable process is spared the memory.
	c.lockMemory.Do(func() {
		go func() {
			if err := reserve.Memory(); err != nil {
				c.log.Info("the guard is not locked in memory, so a disk that hangs can delay it", zap.Error(err))
			}
		}()
	})
	return c.take(ward) == nil
}

func (c *custody) take(ward lease.GuardedJob) error {
	grip, err := c.prepare(ward.Handle)
	c.mu.Lock()
	defer c.mu.Unlock()
	held := c.held[ward.ID]
	if held == nil {
		held = &captive{grip: &contain.KillHandle{}}
		held.ctx, held.forget = context.WithCancel(c.ctx)
		c.held[ward.ID] = held
	}
	switch {
	case held.doomed:
		if err == nil {
			grip.Close()
		}
		err = nil
	case err == nil:
		held.grip.Close()
		held.GuardedJob, held.grip = ward, grip
		delete(c.unready, ward.ID)
	default:
		held.GuardedJob, c.unready[ward.ID] = ward, held
	}
	c.rule.Protect(ward)
	c.enforce()
	return err
}

func (c *custody) prepare(h job.Handle) (*contain.KillHandle, error) {
	err := c.spare.Fill(spareDescriptors)
	if err == nil && h.Address.IsValid() {
		err = vip.Reserve()
	}
	if err != nil {
		return nil, err
	}
	return contain.OpenKillHandle(h)
}

// mend tries again what protect could not do, and returns the fault that remains.
func (c *custody) mend() (fault string) {
	for {
		ward, found := c.anyUnready()
		if !found {
			return ""
		}
		if err := c.take(ward); err != nil {
			// All have the same cause, and a text that varied would be logged again and again.
			if errno, ok := errors.AsType[syscall.Errno](err); ok {
				err = errno
			}
			return fmt.Sprintf("its guard cannot prepare a kill, so it takes no movable process: %v; raise the limit on open files", err)
		}
	}
}

func (c *custody) anyUnready() (lease.GuardedJob, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, held := range c.unready {
		return held.GuardedJob, true
	}
	return lease.GuardedJob{}, false
}

// forget also ends a kill that is under way.
func (c *custody) forget(id job.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drop(id)
}

// gone is the killer's word that nothing is left of a ward.
func (c *custody) gone(ward *captive) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held[ward.ID] == ward {
		c.drop(ward.ID)
	}
	wait.Nudge(c.changed)
}

func (c *custody) drop(id job.ID) {
	if held := c.held[id]; held != nil {
		held.forget()
		held.grip.Close()
	}
	c.rule.Forget(id)
	delete(c.held, id)
	delete(c.unready, id)
}

func (c *custody) term() lease.Term {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.rule.Term()
}

func (c *custody) list() []lease.GuardedJob {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.rule.Jobs()
}

func (c *custody) idle() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.rule.Idle()
}

func (c *custody) mayFeed(now time.Duration) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.rule.MayFeed(now)
}
