package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/link"
	"coppice/internal/net/keys"
	"coppice/internal/sys/wait"
)

const (
	// lastLook is how long to read once more when the silence seems over.
	lastLook = 5 * time.Millisecond
	// keptBuffer is the largest write buffer that is reused.
	keptBuffer   = 64 << 10
	briefsLogged = 5
)

// connection is a greeted connection to a daemon.
type connection struct {
	mesh   *Mesh
	conn   *tls.Conn
	who    keys.Identity
	boot   link.Boot
	serial uint64
	ctx    context.Context
	close  context.CancelCauseFunc
	filled chan struct{}

	mu     sync.Mutex
	queued []byte
}

// carry runs a greeted connection until it breaks, is replaced, or ctx ends.
func (m *Mesh) carry(ctx context.Context, conn *tls.Conn, who keys.Identity, theirs greeting) {
	c := &connection{mesh: m, conn: conn, who: who, boot: theirs.boot, serial: theirs.serial, filled: make(chan struct{}, 1)}
	c.ctx, c.close = context.WithCancelCause(ctx)
	// Closing the TLS layer would wait for a peer that does not read.
	context.AfterFunc(c.ctx, func() { conn.NetConn().Close() })
	defer conn.NetConn().Close()
	defer c.close(nil)

	p := m.install(c)
	if p == nil {
		return
	}
	defer m.uninstall(c)
	m.running.Go(c.writeAll)
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-c.ctx.Done():
		return
	}
	if c.ctx.Err() != nil || !m.emit(c.event(Connected, nil), c.ctx.Done()) {
		return
	}
	logEnd := c.logBeginning(p)
	c.close(c.readAll())
	logEnd()
	m.emit(c.event(Disconnected, nil), m.ctx.Done())
}

// logBeginning falls silent about a peer whose connections all end at once, until one lasts.
func (c *connection) logBeginning(p *peer) (logEnd func()) {
	log, began := c.mesh.cfg.Log.With(zap.Stringer("peer", c.who)), time.Now()
	connected := func() { log.Info("connected", zap.Stringer("address", c.conn.RemoteAddr())) }
	var delayed *time.Timer
	if p.brief < briefsLogged {
		connected()
	} else {
		delayed = time.AfterFunc(steadyAfter, connected)
	}
	return func() {
		if muted := delayed != nil && delayed.Stop(); muted || c.mesh.ctx.Err() != nil {
			return
		}
		log.Info("disconnected", zap.Error(context.Cause(c.ctx)))
		if p.brief++; time.Since(began) >= steadyAfter {
			p.brief = 0
		} else if p.brief == briefsLogged {
			log.Warn("connections end at once, and are not logged until one lasts; " +
				"the definition in force may lack one of the two daemons: stop that one, or add it with `coppice apply`")
		}
	}
}

func (c *connection) event(kind EventKind, data []byte) Event {
	return Event{Kind: kind, Peer: c.who, Boot: c.boot, Data: data}
}

func (c *connection) readAll() error {
	limit := c.mesh.cfg.Limit(c.who.Role)
	for {
		data, err := ReadFrame(c, limit)
		if errors.Is(err, ErrTooLarge) {
			c.mesh.refusals.note(c.who.String(), causeOversized, zap.Stringer("peer", c.who), zap.Error(err))
		}
		if err != nil {
			return err
		}
		if c.ctx.Err() != nil || !c.mesh.emit(c.event(Received, data), c.ctx.Done()) {
			return c.ctx.Err()
		}
	}
}

// Read fails when nothing has come for the mesh's Silence.
func (c *connection) Read(buffer []byte) (int, error) {
	c.armSilence()
	n, err := c.conn.Read(buffer)
	if n > 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
		return n, err
	}
	// It may be this process that stood still, with data waiting for it.
	_ = c.conn.SetReadDeadline(time.Now().Add(lastLook))
	n, err = c.conn.Read(buffer)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("silent for %s", time.Duration(c.mesh.silence.Load()))
	}
	return n, err
}

func (c *connection) armSilence() {
	c.mu.Lock()
	defer c.mu.Unlock()
	var deadline time.Time
	if silence := time.Duration(c.mesh.silence.Load()); silence > 0 {
		deadline = time.Now().Add(silence)
	}
	_ = c.conn.SetReadDeadline(deadline) // fails only when closed, and then so does reading
}

func (c *connection) enqueue(data []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// There is room for the largest frame besides, or a snapshot might never be sent.
	room := c.mesh.bounds.queuedBytes + c.mesh.cfg.Limit(c.mesh.cfg.Credentials.Identity.Role)
	if len(c.queued)+lengthSize+len(data) > room {
		c.close(errors.New("the send queue is full"))
		return
	}
	c.queued = appendFrame(c.queued, data)
	wait.Nudge(c.filled)
}

// writeAll sends all the frames that have queued up in one write.
func (c *connection) writeAll() {
	var batch []byte
	for {
		select {
		case <-c.filled:
		case <-c.ctx.Done():
			return
		}
		c.mu.Lock()
		batch, c.queued = c.queued, batch[:0]
		c.mu.Unlock()
		if _, err := c.conn.Write(batch); err != nil {
			c.close(err)
			return
		}
		if cap(batch) > keptBuffer {
			batch = nil
		}
	}
}
