package guard

import (
	"context"
	"net"
	"time"

	"go.uber.org/zap"

	"coppice/internal/run/driver"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/priority"
	"coppice/internal/sys/statedir"
)

// linger is how long sockets are kept for a monitor that may come back.
const linger = 10 * time.Second

// guard is the loop that serves the monitor. It wires together the guarded jobs, the
// watchdog and the revival of the monitor, and decides only when to exit.
type guard struct {
	log      *zap.Logger
	jobs     *guardedJobs
	watchdog feeder
	reviver  reviver
	kept     sockets

	monitor *net.UnixConn
	replies chan reply
	// aloneSince is when the last monitor left.
	aloneSince, attachedAt time.Duration
	everAttached           bool
	// makingWay says that the present monitor wants a guard of its own.
	makingWay bool

	orders chan incoming
}

// Run guards until there is no monitor and nothing movable remains. When ctx
// ends it leaves only as soon as nothing movable remains.
func Run(ctx context.Context, files statedir.Files, kinds driver.Kinds, log *zap.Logger) error {
	jobs, err := newGuardedJobs(log, kinds)
	if err != nil {
		return err
	}
	defer jobs.close()
	listening, err := listen(files, jobs.spare.Release)
	if err != nil {
		return err
	}
	defer listening.close()
	g := &guard{
		log: log, jobs: jobs, watchdog: feeder{log: log}, reviver: reviver{log: log, ended: make(chan struct{}, 1)},
		kept: sockets{}, aloneSince: clock.Now(), orders: make(chan incoming),
	}
	helpers, stopHelpers := context.WithCancel(context.Background())
	defer stopHelpers()
	g.loop(helpers, ctx.Done(), listening.conns)
	g.kept.closeAll()
	if g.monitor != nil {
		g.monitor.Close()
	}
	return nil
}

// loop does all but the kills, which must not wait for it: a watchdog's driver can block.
func (g *guard) loop(ctx context.Context, stop <-chan struct{}, conns <-chan *net.UnixConn) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for stopping := false; ; {
		select {
		case <-timer.C:
		case <-stop:
			stop, stopping = nil, true
		case conn := <-conns:
			g.attach(ctx, conn)
		case in := <-g.orders:
			g.obey(in)
		case <-g.jobs.changed:
		case <-g.reviver.ended:
			g.reviver.attemptEnded(clock.Now())
		}
		now := clock.Now()
		due := g.tend(now)
		needed := !stopping && !g.makingWay && (g.monitor != nil || g.reviver.command != nil || now < g.waitsUntil())
		if !needed && g.jobs.idle() && g.watchdog.release() {
			return
		}
		priority.Keep()
		timer.Reset(due - now)
	}
}

// tend does what is due, and returns when to look again.
func (g *guard) tend(now time.Duration) time.Duration {
	due := g.watchdog.tend(now, g.jobs.mayFeed(now))
	if g.monitor == nil {
		due = min(due, g.reviver.tend(now))
		if until := g.waitsUntil(); now < until {
			due = min(due, until)
		}
	}
	return due
}

func (g *guard) waitsUntil() time.Duration {
	switch {
	case len(g.kept) > 0:
		return g.aloneSince + linger
	case !g.everAttached:
		return g.aloneSince + patience
	}
	return g.aloneSince
}
