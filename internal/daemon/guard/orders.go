package guard

import (
	"cmp"
	"context"
	"net"
	"os"

	"coppice/internal/core/lease"
	"coppice/internal/sys/clock"
)

// incoming is an order, or with err the end of its connection.
type incoming struct {
	conn  *net.UnixConn
	order order
	file  *os.File
	err   error
}

// attach greets a monitor. All writing is left to a goroutine, since a monitor
// that does not read must not hold up the deadline.
func (g *guard) attach(ctx context.Context, conn *net.UnixConn) {
	if g.monitor != nil {
		g.monitor.Close()
		close(g.replies)
	}
	g.monitor, g.everAttached, g.attachedAt, g.makingWay = conn, true, clock.Now(), false
	g.replies = make(chan reply, 1)
	go greet(ctx, conn, g.jobs.list(), g.kept, hello{PID: os.Getpid(), Term: g.jobs.term(), Speaks: spoken}, g.orders, g.replies)
	g.kept = sockets{}
}

// greet hands over what the guard knows, and then passes orders in and replies out.
func greet(ctx context.Context, conn *net.UnixConn, jobs []lease.GuardedJob, kept sockets, h hello, orders chan<- incoming, replies <-chan reply) {
	// A failed write shows as a failed read.
	for _, guarded := range jobs {
		_ = send(conn, reply{GuardedJob: &guarded.ID}, nil)
	}
	for id, file := range kept {
		_ = send(conn, reply{Kept: &id}, file)
	}
	kept.closeAll()
	_ = send(conn, reply{Hello: &h}, nil)
	r := &receiver[order]{conn: conn}
	for {
		in := incoming{conn: conn}
		in.order, in.file, in.err = r.next()
		select {
		case orders <- in:
		case <-ctx.Done():
			return
		}
		if in.err != nil {
			return
		}
		answer, open := <-replies
		if !open {
			return
		}
		_ = send(conn, answer, nil)
	}
}

func (g *guard) obey(in incoming) {
	switch {
	case in.conn != g.monitor:
		if in.file != nil {
			in.file.Close()
		}
	case in.err != nil:
		g.monitor.Close()
		g.monitor, g.aloneSince, g.makingWay = nil, clock.Now(), false
		g.reviver.monitorLeft(g.aloneSince, g.aloneSince-g.attachedAt)
	default:
		g.replies <- g.carryOut(in.order, in.file)
	}
}

func (g *guard) carryOut(o order, file *os.File) (answer reply) {
	now, term := clock.Now(), g.jobs.term()
	switch {
	case o.Term != nil:
		g.jobs.extend(*o.Term)
	case o.Watchdog != nil:
		g.watchdog.configure(now, *o.Watchdog, term.Epoch != 0 && now >= term.End || !g.jobs.mayFeed(now))
	case o.Protect != nil && spoken.common(versions{o.Version, o.Version}) == 0:
		return reply{Fault: mismatch(spoken, versions{o.Version, o.Version})}
	case o.Protect != nil:
		ready := g.jobs.protect(*o.Protect)
		// Past the lease's end, this job may have time left, but the monitor may yet name others that have not.
		if g.watchdog.postponed && now < term.End && g.jobs.mayFeed(now) {
			g.watchdog.reopen(now)
		}
		if ready && g.watchdog.fault == "" {
			answer.Protected = &o.Protect.ID
		}
	case o.Forget != nil:
		g.jobs.forget(*o.Forget)
	case o.Keep != nil:
		g.kept.put(*o.Keep, file)
	case o.Drop != nil:
		g.kept.put(*o.Drop, nil)
	case o.Revive != nil, o.Goodbye:
		g.reviver.command = o.Revive
	case o.MakeWay:
		g.makingWay = true
	}
	answer.Fault = cmp.Or(g.watchdog.fault, g.jobs.mend())
	return answer
}
