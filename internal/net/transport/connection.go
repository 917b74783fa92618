package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"coppice/internal/core/link"
	"coppice/internal/net/keys"
	"coppice/internal/sys/wait"
)

const (
	// recheckRead is how long Read tries once more before it declares the peer silent.
	recheckRead = 5 * time.Millisecond
	// maxReusedBuffer is the largest write buffer that is reused.
	maxReusedBuffer = 64 << 10
)

// connection is a greeted connection to a daemon. Its send queue is bounded, and
// sending never blocks: a peer that does not keep up loses the connection.
type connection struct {
	conn   *tls.Conn
	who    keys.Identity
	boot   link.Boot
	serial uint64
	ctx    context.Context
	close  context.CancelCauseFunc

	silence    *silenceLimit
	queueLimit func() int
	// filled is nudged when queued has gained a frame.
	filled chan struct{}

	mu     sync.Mutex
	queued []byte
}

func (c *connection) event(kind EventKind, data []byte) Event {
	return Event{Kind: kind, Peer: c.who, Boot: c.boot, Data: data}
}

// Read fails when nothing has come for the silence limit.
func (c *connection) Read(buffer []byte) (int, error) {
	c.armSilence()
	n, err := c.conn.Read(buffer)
	if n > 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
		return n, err
	}
	// The deadline also passes while this process is frozen, and then the peer's data
	// may be waiting in the socket. Look before blaming the peer.
	_ = c.conn.SetReadDeadline(time.Now().Add(recheckRead))
	n, err = c.conn.Read(buffer)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("silent for %s", c.silence.get())
	}
	return n, err
}

// armSilence starts the silence limit anew. The lock keeps a deadline from an old
// limit from overwriting one from a new limit.
func (c *connection) armSilence() {
	c.mu.Lock()
	defer c.mu.Unlock()
	var deadline time.Time
	if silence := c.silence.get(); silence > 0 {
		deadline = time.Now().Add(silence)
	}
	_ = c.conn.SetReadDeadline(deadline) // fails only when closed, and then so does reading
}

func (c *connection) enqueue(data []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.queued)+lengthSize+len(data) > c.queueLimit() {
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
		if cap(batch) > maxReusedBuffer {
			batch = nil
		}
	}
}

// silenceLimit is Config.Silence, which may change while connections are up.
type silenceLimit struct{ nanos atomic.Int64 }

func (s *silenceLimit) get() time.Duration { return time.Duration(s.nanos.Load()) }

func (s *silenceLimit) set(limit time.Duration) (changed bool) {
	return s.nanos.Swap(int64(limit)) != int64(limit)
}
