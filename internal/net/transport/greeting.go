package transport

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"coppice/internal/core/link"
	"coppice/internal/net/keys"
	"coppice/internal/sys/wait"
)

// Two deciders may dial each other at once, and see the two connections come up
// in opposite order. If each kept the one it saw last, both would be closed. So
// one end of each pair leads: it reads the other's greeting, numbers the
// connection and answers, and both keep the connection with the higher number.

type greeting struct {
	boot   link.Boot
	serial uint64
}

const (
	greetingSize = 16
	// minGreetingTime leaves room for a retransmission when Silence is short.
	minGreetingTime = time.Second
)

func (g greeting) encode() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(g.boot)), g.serial)
}

func readGreeting(r io.Reader) (greeting, error) {
	data, err := ReadFrame(r, greetingSize)
	if err != nil {
		return greeting{}, err
	}
	if len(data) != greetingSize {
		return greeting{}, errors.New("malformed greeting")
	}
	return greeting{boot: link.Boot(binary.BigEndian.Uint64(data)), serial: binary.BigEndian.Uint64(data[8:])}, nil
}

func (m *Mesh) leads(other keys.Identity) bool {
	return m.cfg.Credentials.Identity.String() < other.String()
}

// greet returns the peer's greeting. A leader's own is sent by install.
func (m *Mesh) greet(ctx context.Context, conn *tls.Conn, who keys.Identity) (greeting, error) {
	defer context.AfterFunc(ctx, func() { conn.NetConn().Close() })()
	patience := m.bounds.handshakeTime
	if silence := time.Duration(m.silence.Load()); silence > 0 {
		patience = min(patience, max(silence, minGreetingTime))
	}
	if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return greeting{}, err
	}
	if !m.leads(who) {
		if err := WriteFrame(conn, greeting{boot: m.cfg.Boot}.encode()); err != nil {
			return greeting{}, err
		}
	}
	theirs, err := readGreeting(conn)
	if err != nil {
		return greeting{}, fmt.Errorf("no greeting from %s: %w", who, err)
	}
	return theirs, conn.SetDeadline(time.Time{})
}

// peer is what outlasts the connections to one daemon.
type peer struct {
	current *connection
	// turn is held by the one connection that may emit events.
	turn chan struct{}
	// brief counts the connections in a row that did not last. It belongs to the turn.
	brief int
}

// install makes c the connection to its peer, or returns nil if a newer one is there already.
func (m *Mesh) install(c *connection) *peer {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.peers[c.who]
	if p == nil {
		p = &peer{turn: make(chan struct{}, 1)}
		m.peers[c.who] = p
	}
	if m.leads(c.who) {
		m.serial++
		c.serial = m.serial
		c.enqueue(greeting{boot: m.cfg.Boot, serial: c.serial}.encode())
	}
	if old := p.current; old != nil {
		if old.boot == c.boot && old.serial > c.serial {
			return nil
		}
		old.close(errors.New("replaced by a newer connection"))
	}
	p.current = c
	if d := m.dialers[c.who.Host]; d != nil && d.decider == c.who {
		wait.Nudge(d.woken)
	}
	return p
}

func (m *Mesh) uninstall(c *connection) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.peers[c.who]; p.current == c {
		p.current = nil
	}
}
