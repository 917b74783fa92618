package guard

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/monitor"
	"coppice/internal/daemon/revive"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/spawn"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

// Argv0 is the name under which any of Coppice's binaries acts as a guard. Its
// one argument is its statedir.Files.
const Argv0 = "coppice-guard"

const (
	// maxQueued bounds the orders that wait for the guard.
	maxQueued = 1 << 16
	// termWait is how long a new guard waits for a newer term than one that has ended.
	termWait = 20 * time.Millisecond
)

// Greeting is what a guard knows when a monitor attaches to it.
type Greeting struct {
	PID  int
	Term lease.Term
	Jobs []job.ID
	// Kept holds the notify sockets of an earlier monitor.
	Kept map[job.ID]*os.File
}

// News is one thing heard from or of the guard.
type News struct {
	Attached  *Greeting
	Lost      bool
	Protected *job.ID
	// Fault says why the guard can protect nothing, or why there is no guard. It lasts until
	// news of a reply has another.
	Fault string
}

// Client is a monitor's end. It keeps a guard running.
type Client struct {
	files   statedir.Files
	revival *revive.Command
	log     *zap.Logger
	news    chan News
	wake    chan struct{}
	cancel  context.CancelFunc
	done    chan struct{}

	spawned  bool
	farewell atomic.Bool
	// fault is the last that was told as news.
	fault string

	mu    sync.Mutex
	queue []order
	kept  sockets
	// What has been ordered is told to each new guard from here, since the
	// monitor's loop may hang.
	term     *lease.Term
	watchdog *monitor.Watchdog
	jobs     map[job.ID]*lease.GuardedJob
}

// Attach connects to the host's guard, starting one if need be. With a revival
// the guard restarts this monitor should it die. If there is no guard to be had,
// the greeting has no PID, the news says why, and the client keeps trying. It
// fails only if ctx ends first.
func Attach(ctx context.Context, files statedir.Files, revival *revive.Command, log *zap.Logger) (*Client, Greeting, error) {
	c := &Client{
		files: files, revival: revival, log: log, kept: sockets{}, jobs: map[job.ID]*lease.GuardedJob{},
		news: make(chan News, 64), wake: make(chan struct{}, 1), done: make(chan struct{}),
	}
	began := clock.Now()
	s, err := c.connect(ctx)
	// A guard that was just leaving, or that hung and was killed, is no reason to start without one.
	for attempt := 1; err != nil && attempt < 3 && !errors.Is(err, spawn.ErrHangs) && clock.Now()-began < 2*patience; attempt++ {
		s, err = c.connect(ctx)
	}
	var greeting Greeting
	switch {
	case err == nil:
		c.spawned, greeting = s.spawned, s.greeting
	case ctx.Err() != nil:
		return nil, Greeting{}, fmt.Errorf("cannot start the guard: %w", err)
	default:
		c.complain(err)
	}
	ctx, c.cancel = context.WithCancel(context.WithoutCancel(ctx))
	go c.run(ctx, s)
	return c, greeting, nil
}

// News returns what the monitor's core is to be told.
func (c *Client) News() <-chan News { return c.news }

// Order passes an order on, and never blocks.
func (c *Client) Order(o monitor.GuardOrder) { c.enqueue(order{GuardOrder: o}) }

// Keep has a job's notify socket kept open by the guard, and takes the file over.
func (c *Client) Keep(id job.ID, socket *os.File) {
	c.mu.Lock()
	c.kept.put(id, socket)
	c.mu.Unlock()
	c.enqueue(order{Keep: &id})
}

// Drop ends a Keep, if there was one.
func (c *Client) Drop(id job.ID) {
	c.mu.Lock()
	_, kept := c.kept[id]
	c.kept.put(id, nil)
	c.mu.Unlock()
	if kept {
		c.enqueue(order{Drop: &id})
	}
}

// Spawned reports whether Attach started a guard, rather than found one.
func (c *Client) Spawned() bool { return c.spawned }

// SayGoodbye has Close tell the guard not to restart this monitor.
func (c *Client) SayGoodbye() { c.farewell.Store(true) }

// Close hangs up, which without SayGoodbye the guard takes for a death.
func (c *Client) Close() {
	c.cancel()
	<-c.done
	c.mu.Lock()
	defer c.mu.Unlock()
	c.kept.closeAll()
}

func (c *Client) enqueue(o order) {
	c.mu.Lock()
	switch {
	case o.Term != nil:
		c.term = o.Term
	case o.Watchdog != nil:
		c.watchdog = o.Watchdog
	case o.Protect != nil:
		c.jobs[o.Protect.ID] = o.Protect
	case o.Forget != nil:
		delete(c.jobs, *o.Forget)
	}
	// A guard that falls this far behind is replaced, and the next is told everything.
	if len(c.queue) <= maxQueued {
		c.queue = append(c.queue, o)
	}
	c.mu.Unlock()
	wait.Nudge(c.wake)
}

// run begins without a session if Attach got none.
func (c *Client) run(ctx context.Context, s *session) {
	defer close(c.done)
	for ; ; s = nil {
		if s == nil {
			if s = c.reconnect(ctx); s == nil {
				return
			}
			c.introduce(ctx, s)
		}
		if s.foreign {
			c.log.Info("the guard runs another binary, and is replaced as soon as no movable process runs here", zap.Int("pid", s.greeting.PID))
			c.enqueue(order{MakeWay: true})
		}
		err := c.converse(ctx, s)
		s.conn.Close()
		if ctx.Err() != nil {
			return
		}
		c.log.Warn("lost the guard; starting another", zap.Int("pid", s.greeting.PID), zap.Error(err))
		c.tell(ctx, News{Lost: true})
		c.killIfHung(err, s.peer)
	}
}

// reconnect returns nil if ctx ends first.
func (c *Client) reconnect(ctx context.Context) *session {
	for attempt := 0; ctx.Err() == nil; attempt++ {
		s, err := c.connect(ctx)
		if err == nil {
			return s
		}
		// The first attempt may meet the last moment of the guard that was lost.
		if attempt > 0 || errors.Is(err, spawn.ErrHangs) {
			c.complain(err)
		}
		wait.Sleep(ctx, min(revive.Pause(attempt), time.Second))
	}
	return nil
}

// complain tells why there is no guard. It leaves half of the news channel free, so that
// the next guard gets its orders even if the monitor's loop hangs.
func (c *Client) complain(cause error) {
	fault := "its guard cannot be started: " + cause.Error()
	switch {
	case errors.Is(cause, syscall.EMFILE), errors.Is(cause, syscall.ENFILE):
		fault += "; check the limit on open files"
	case errors.Is(cause, syscall.EAGAIN), errors.Is(cause, syscall.ENOMEM):
		fault += "; check the limits on processes, threads and memory"
	}
	if fault != c.fault && len(c.news) < cap(c.news)/2 {
		c.fault = fault
		c.news <- News{Fault: fault}
	}
}

// introduce tells a new guard and the monitor's core of each other.
func (c *Client) introduce(ctx context.Context, s *session) {
	sockets(s.greeting.Kept).closeAll()
	c.repeatOrders(&s.greeting)
	c.tell(ctx, News{Attached: &s.greeting})
	if c.fault != "" {
		c.fault = ""
		c.tell(ctx, News{})
	}
	// A term that has ended would kill every job. The core answers the news with the
	// present one at once, unless it hangs, and then the jobs must die.
	for giveUp := time.After(termWait); c.termHasEnded(); {
		select {
		case <-c.wake:
		case <-giveUp:
			return
		}
	}
}

func (c *Client) termHasEnded() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.jobs) > 0 && c.term != nil && c.term.End <= clock.Now()
}

// repeatOrders queues all that a new guard must know, and adds the jobs to its
// greeting. The term is first, or it would kill them.
func (c *Client) repeatOrders(greeting *Greeting) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queue = nil
	if c.term != nil {
		c.queue = append(c.queue, order{GuardOrder: monitor.GuardOrder{Term: c.term}})
	}
	if c.watchdog != nil {
		c.queue = append(c.queue, order{GuardOrder: monitor.GuardOrder{Watchdog: c.watchdog}})
	}
	for id, guarded := range c.jobs {
		c.queue = append(c.queue, order{GuardOrder: monitor.GuardOrder{Protect: guarded}, repeated: true})
		if !slices.Contains(greeting.Jobs, id) {
			greeting.Jobs = append(greeting.Jobs, id)
		}
	}
	for id := range c.kept {
		c.queue = append(c.queue, order{Keep: &id})
	}
}

func (c *Client) tell(ctx context.Context, news News) {
	select {
	case c.news <- news:
	case <-ctx.Done():
	}
}
