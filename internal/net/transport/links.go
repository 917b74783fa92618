package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/link"
	"coppice/internal/net/keys"
)

const (
	// minGreetingTime leaves room for a retransmission when Config.Silence is short.
	minGreetingTime = time.Second
	// shortLivedLogged is how many connections in a row may end at once before the
	// log stops mentioning that peer.
	shortLivedLogged = 5
)

// links runs the connections between daemons, from the end of the TLS handshake
// on, and turns them into events. For each peer, every Connected is followed by a
// Disconnected before the next Connected.
type links struct {
	ctx      context.Context
	running  *sync.WaitGroup
	peers    *peerTable
	refusals *refusals
	log      *zap.Logger
	events   chan Event

	boot         link.Boot
	limit        func(keys.Role) int
	queueLimit   func() int
	greetingTime time.Duration
	silence      silenceLimit
}

// greet exchanges greetings, and returns the peer's. The leading end only reads
// here: its greeting carries the connection's number, so peerTable.install sends it.
func (l *links) greet(ctx context.Context, conn *tls.Conn, who keys.Identity) (greeting, error) {
	defer context.AfterFunc(ctx, func() { conn.NetConn().Close() })()
	timeout := l.greetingTime
	if silence := l.silence.get(); silence > 0 {
		timeout = min(timeout, max(silence, minGreetingTime))
	}
	if err := conn.SetDeadline(time.Now().Add(timeout)); err != nil {
		return greeting{}, err
	}
	if !l.peers.leads(who) {
		if err := WriteFrame(conn, greeting{boot: l.boot}.encode()); err != nil {
			return greeting{}, err
		}
	}
	theirs, err := readGreeting(conn)
	if err != nil {
		return greeting{}, fmt.Errorf("no greeting from %s: %w", who, err)
	}
	return theirs, conn.SetDeadline(time.Time{})
}

// run serves a greeted connection until it breaks, is replaced, or ctx ends.
func (l *links) run(ctx context.Context, conn *tls.Conn, who keys.Identity, theirs greeting) {
	c := &connection{
		conn: conn, who: who, boot: theirs.boot, serial: theirs.serial,
		silence: &l.silence, queueLimit: l.queueLimit, filled: make(chan struct{}, 1),
	}
	c.ctx, c.close = context.WithCancelCause(ctx)
	// Close the socket itself: closing the TLS layer writes an alert, which would
	// block on a peer that does not read.
	context.AfterFunc(c.ctx, func() { conn.NetConn().Close() })
	defer conn.NetConn().Close()
	defer c.close(nil)

	p := l.peers.install(c)
	if p == nil {
		return
	}
	defer l.peers.uninstall(c)
	l.running.Go(c.writeAll)
	select {
	case p.emitting <- struct{}{}:
		defer func() { <-p.emitting }()
	case <-c.ctx.Done():
		return
	}
	if c.ctx.Err() != nil || !l.emit(c.event(Connected, nil), c.ctx.Done()) {
		return
	}
	logEnd := l.logConnected(c, p)
	c.close(l.readAll(c))
	logEnd()
	l.emit(c.event(Disconnected, nil), l.ctx.Done())
}

func (l *links) readAll(c *connection) error {
	limit := l.limit(c.who.Role)
	for {
		data, err := ReadFrame(c, limit)
		if errors.Is(err, ErrTooLarge) {
			l.refusals.note(c.who.String(), causeOversized, zap.Stringer("peer", c.who), zap.Error(err))
		}
		if err != nil {
			return err
		}
		if c.ctx.Err() != nil || !l.emit(c.event(Received, data), c.ctx.Done()) {
			return c.ctx.Err()
		}
	}
}

// emit waits for room in the channel, and returns false if cancel is closed first.
func (l *links) emit(e Event, cancel <-chan struct{}) bool {
	select {
	case l.events <- e:
		return true
	case <-cancel:
		return false
	}
}

// logConnected logs a new connection, and returns the function that logs its end.
// A peer whose connections keep ending at once would flood the log, so after a few
// of those a connection is logged only once it has lasted.
func (l *links) logConnected(c *connection, p *peer) (logEnd func()) {
	log, began := l.log.With(zap.Stringer("peer", c.who)), time.Now()
	connected := func() { log.Info("connected", zap.Stringer("address", c.conn.RemoteAddr())) }
	var delayed *time.Timer
	if p.shortLived < shortLivedLogged {
		connected()
	} else {
		delayed = time.AfterFunc(steadyAfter, connected)
	}
	return func() {
		if muted := delayed != nil && delayed.Stop(); muted || l.ctx.Err() != nil {
			return
		}
		log.Info("disconnected", zap.Error(context.Cause(c.ctx)))
		if p.shortLived++; time.Since(began) >= steadyAfter {
			p.shortLived = 0
		} else if p.shortLived == shortLivedLogged {
			log.Warn("connections end at once, and are not logged until one lasts; " +
				"the definition in force may lack one of the two daemons: stop that one, or add it with `coppice apply`")
		}
	}
}

// setSilence also applies the new limit to the reads that are under way.
func (l *links) setSilence(silence time.Duration) {
	if l.silence.set(silence) {
		l.peers.each((*connection).armSilence)
	}
}
