// Package transport carries frames between daemons, and commands to deciders,
// over mutual TLS. It keeps one connection to each peer and dials again when
// that breaks; making up for the frames lost with it is the job of package link.
package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/link"
	"coppice/internal/net/keys"
)

// The ALPN names, which carry the version of each protocol. A release that brings
// a new version offers it before these, and TLS picks the first that both ends have.
const (
	linkProtocol = "coppice-link/1"
	apiProtocol  = "coppice-api/1"
)

const (
	defaultLimit = 1 << 20
	eventBacklog = 64
)

// bounds are the limits that users do not set.
type bounds struct {
	handshakeTime  time.Duration
	handshakes     int
	clientsPerRole int
	queuedBytes    int
}

var defaultBounds = bounds{handshakeTime: 10 * time.Second, handshakes: 256, clientsPerRole: 128, queuedBytes: 64 << 20}

// Config describes one daemon's end of the mesh.
type Config struct {
	Credentials *keys.Credentials
	Boot        link.Boot
	// Listen is the address to listen on. If it is empty, the mesh only dials.
	Listen string
	// Fallback has second endpoints of deciders, which are dialled in turn with
	// those given to Dial. The certificate tells who has answered.
	Fallback map[apptree.HostName]string
	// Addresses are those that an earlier run had from Mesh.Addresses.
	Addresses Addresses
	// Resolved, if set, is called when Mesh.Addresses or Mesh.NameTrouble may have
	// changed. It must not block.
	Resolved func()
	// Silence is how long a daemon's connection may bring nothing before it is
	// closed and dialled again. Zero means for ever.
	Silence time.Duration
	// Limit gives the largest frame accepted from a role; nil means 1 MiB.
	Limit func(keys.Role) int
	// Serve handles a command's connection, of any role, in its own goroutine.
	// The connection is closed when it returns. If nil, commands are refused.
	Serve func(conn net.Conn, who keys.Identity)
	Log   *zap.Logger
}

// EventKind says what happened on a connection.
type EventKind int

// For each peer, events come as Connected, any number of Received, Disconnected, and so on.
const (
	Connected EventKind = iota + 1
	Received
	Disconnected
)

// Event is news from the connection to one run of a peer.
type Event struct {
	Kind EventKind
	Peer keys.Identity
	Boot link.Boot
	// Data is the frame of a Received event, and the receiver's to keep.
	Data []byte
}

// Mesh holds a daemon's connections. It is safe for concurrent use.
type Mesh struct {
	cfg      Config
	bounds   bounds
	ctx      context.Context
	stop     context.CancelFunc
	listener net.Listener
	events   chan Event
	silence  atomic.Int64
	refusals *refusals
	names    *addressBook
	running  sync.WaitGroup
	closing  sync.Once

	mu         sync.Mutex
	peers      map[keys.Identity]*peer
	dialers    map[apptree.HostName]*dialer
	serial     uint64
	handshakes []*handshake
	clients    map[keys.Role]int
}

// NewMesh starts listening, if cfg says so. It dials nobody until Dial is called.
func NewMesh(cfg Config) (*Mesh, error) { return newMesh(cfg, defaultBounds) }

func newMesh(cfg Config, b bounds) (*Mesh, error) {
	if cfg.Credentials == nil || !cfg.Credentials.Identity.Role.IsDaemon() {
		return nil, errors.New("connecting daemons needs the certificate of a monitor or a decider")
	}
	if cfg.Log == nil {
		cfg.Log = zap.NewNop()
	}
	if cfg.Resolved == nil {
		cfg.Resolved = func() {}
	}
	if cfg.Limit == nil {
		cfg.Limit = func(keys.Role) int { return defaultLimit }
	}
	m := &Mesh{
		cfg:      cfg,
		bounds:   b,
		events:   make(chan Event, eventBacklog),
		refusals: &refusals{log: cfg.Log, recent: map[string]*repeats{}},
		peers:    map[keys.Identity]*peer{},
		dialers:  map[apptree.HostName]*dialer{},
		clients:  map[keys.Role]int{},
	}
	m.silence.Store(int64(cfg.Silence))
	if cfg.Listen != "" {
		var err error
		if m.listener, err = net.Listen("tcp", cfg.Listen); err != nil {
			return nil, fmt.Errorf("cannot listen on %s: %w", cfg.Listen, err)
		}
	}
	m.ctx, m.stop = context.WithCancel(context.Background())
	m.names = &addressBook{ctx: m.ctx, running: &m.running, lookUp: lookUp, changed: cfg.Resolved, earlier: cfg.Addresses}
	if m.listener != nil {
		m.running.Go(m.acceptAll)
	}
	return m, nil
}

// Addr returns the address that the mesh listens on, or nil.
func (m *Mesh) Addr() net.Addr {
	if m.listener == nil {
		return nil
	}
	return m.listener.Addr()
}

// Dial sets the deciders to keep connected to, with their endpoints. A decider
// skips itself. A connection dialled to an endpoint no longer listed is closed.
func (m *Mesh) Dial(deciders map[apptree.HostName]string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() != nil {
		return
	}
	for host, d := range m.dialers {
		if endpoint, listed := deciders[host]; !listed || endpoint != d.endpoint {
			d.stop()
			delete(m.dialers, host)
		}
	}
	for host, endpoint := range deciders {
		id := keys.Identity{Role: keys.Decider, Host: host}
		if m.dialers[host] != nil || id == m.cfg.Credentials.Identity {
			continue
		}
		ctx, stop := context.WithCancel(m.ctx)
		d := &dialer{mesh: m, decider: id, endpoint: endpoint, stop: stop, woken: make(chan struct{}, 1), lastFailure: map[string]string{}}
		m.dialers[host] = d
		m.running.Go(func() { d.run(ctx) })
	}
	m.followNames()
}

// SetFallback changes Config.Fallback.
func (m *Mesh) SetFallback(endpoints map[apptree.HostName]string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.cfg.Fallback = endpoints; m.ctx.Err() == nil && len(m.dialers) > 0 {
		m.followNames()
	}
}

func (m *Mesh) fallbackOf(decider apptree.HostName) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.cfg.Fallback[decider]
}

// followNames is called with the lock held.
func (m *Mesh) followNames() {
	var inForce, fallbacks []string
	for host, d := range m.dialers {
		inForce, fallbacks = append(inForce, d.endpoint), append(fallbacks, m.cfg.Fallback[host])
	}
	m.names.follow(inForce, fallbacks)
}

// Addresses returns the last good addresses of the deciders' names.
func (m *Mesh) Addresses() Addresses { return m.names.addresses() }

// NameTrouble says which of the names given to Dial do not resolve; empty for none.
func (m *Mesh) NameTrouble() string { return m.names.trouble() }

// SetSilence changes Config.Silence, also for the connections that are up.
func (m *Mesh) SetSilence(silence time.Duration) {
	if m.silence.Swap(int64(silence)) == int64(silence) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range m.peers {
		if p.current != nil {
			p.current.armSilence()
		}
	}
}

// Send queues a copy of data as one frame, and never blocks. Without a
// connection the frame is dropped; a full queue closes the connection.
func (m *Mesh) Send(peer keys.Identity, data []byte) {
	if c := m.connectionTo(peer); c != nil {
		c.enqueue(data)
	}
}

// Drop logs that peer was refused, and closes the connection to it.
func (m *Mesh) Drop(peer keys.Identity, why string) {
	m.refusals.note(peer.String(), why, zap.Stringer("peer", peer))
	if c := m.connectionTo(peer); c != nil {
		c.close(errors.New("dropped: " + why))
	}
}

// Events returns the news of all connections. While it is not read, neither are
// they. Close closes it.
func (m *Mesh) Events() <-chan Event { return m.events }

// Close closes the listener and all connections, dropping what is still queued.
// It does not wait for calls of Serve, whose reads and writes now fail.
func (m *Mesh) Close() {
	m.closing.Do(func() {
		m.mu.Lock()
		m.stop()
		m.mu.Unlock()
		if m.listener != nil {
			m.listener.Close()
		}
		m.running.Wait()
		close(m.events)
	})
}

func (m *Mesh) connectionTo(id keys.Identity) *connection {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.peers[id]; p != nil && p.current != nil && p.current.ctx.Err() == nil {
		return p.current
	}
	return nil
}

func (m *Mesh) emit(e Event, unless <-chan struct{}) bool {
	select {
	case m.events <- e:
		return true
	case <-unless:
		return false
	}
}
