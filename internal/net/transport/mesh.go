package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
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
	// Fallback holds a second endpoint for some deciders, which is dialled alternately
	// with the one given to Dial. A wrong endpoint does no harm, since the certificate
	// shows who has answered.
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

// Event is something that happened on the connection to a peer. Boot identifies the
// peer's run.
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
	listener net.Listener
	refusals *refusals
	peers    *peerTable
	links    *links
	names    *addressBook
	dialers  *dialers

	stop context.CancelFunc
	// running counts the goroutines of all parts, except those that call Config.Serve.
	running sync.WaitGroup
	closing sync.Once
}

// NewMesh starts listening, if cfg says so. It dials nobody until Dial is called.
func NewMesh(cfg Config) (*Mesh, error) { return newMesh(cfg, defaultBounds) }

func newMesh(cfg Config, b bounds) (*Mesh, error) {
	if cfg.Credentials == nil || !cfg.Credentials.Identity.Role.IsDaemon() {
		return nil, errors.New("connecting daemons needs the certificate of a monitor or a decider")
	}
	cfg = cfg.withDefaults()
	m := &Mesh{cfg: cfg, refusals: newRefusals(cfg.Log), peers: newPeerTable(cfg.Credentials.Identity, cfg.Boot)}
	if cfg.Listen != "" {
		var err error
		if m.listener, err = net.Listen("tcp", cfg.Listen); err != nil {
			return nil, fmt.Errorf("cannot listen on %s: %w", cfg.Listen, err)
		}
	}
	ctx, stop := context.WithCancel(context.Background())
	m.stop = stop
	m.links = &links{
		ctx: ctx, running: &m.running, peers: m.peers, refusals: m.refusals, log: cfg.Log,
		boot: cfg.Boot, limit: cfg.Limit, greetingTime: b.handshakeTime, events: make(chan Event, eventBacklog),
		// The queue has room for the largest frame besides, or a snapshot might never be sent.
		queueLimit: func() int { return b.queuedBytes + cfg.Limit(cfg.Credentials.Identity.Role) },
	}
	m.links.setSilence(cfg.Silence)
	m.names = &addressBook{ctx: ctx, running: &m.running, lookUp: lookUp, changed: cfg.Resolved, earlier: cfg.Addresses}
	m.dialers = &dialers{ctx: ctx, running: &m.running, byHost: map[apptree.HostName]*dialer{}, fallback: cfg.Fallback, dialConfig: dialConfig{
		creds: cfg.Credentials, names: m.names, peers: m.peers, links: m.links, log: cfg.Log,
		handshakeTime: b.handshakeTime, listens: m.listener != nil,
	}}
	if m.listener != nil {
		a := &acceptor{
			ctx: ctx, running: &m.running, creds: cfg.Credentials, links: m.links, refusals: m.refusals, serve: cfg.Serve,
			handshakeTime: b.handshakeTime, handshakes: pendingHandshakes{limit: b.handshakes}, commands: commandSlots{perRole: b.clientsPerRole},
		}
		m.running.Go(func() { a.acceptAll(m.listener) })
	}
	return m, nil
}

func (cfg Config) withDefaults() Config {
	if cfg.Log == nil {
		cfg.Log = zap.NewNop()
	}
	if cfg.Resolved == nil {
		cfg.Resolved = func() {}
	}
	if cfg.Limit == nil {
		cfg.Limit = func(keys.Role) int { return defaultLimit }
	}
	return cfg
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
func (m *Mesh) Dial(deciders map[apptree.HostName]string) { m.dialers.set(deciders) }

// SetFallback changes Config.Fallback.
func (m *Mesh) SetFallback(endpoints map[apptree.HostName]string) { m.dialers.setFallback(endpoints) }

// DialClient is like the function DialClient, but uses the mesh's credentials and
// its last good addresses.
func (m *Mesh) DialClient(ctx context.Context, decider apptree.HostName, endpoint string) (net.Conn, error) {
	return dialClient(ctx, m.names, m.cfg.Credentials, decider, endpoint)
}

// Addresses returns the last good addresses of the deciders' names.
func (m *Mesh) Addresses() Addresses { return m.names.addresses() }

// NameTrouble says which of the names given to Dial do not resolve; empty for none.
func (m *Mesh) NameTrouble() string { return m.names.trouble() }

// SetSilence changes Config.Silence, also for the connections that are up.
func (m *Mesh) SetSilence(silence time.Duration) { m.links.setSilence(silence) }

// Send queues a copy of data as one frame, and never blocks. Without a
// connection the frame is dropped; a full queue closes the connection.
func (m *Mesh) Send(peer keys.Identity, data []byte) {
	if c := m.peers.connectionTo(peer); c != nil {
		c.enqueue(data)
	}
}

// Drop logs that peer was refused, and closes the connection to it.
func (m *Mesh) Drop(peer keys.Identity, why string) {
	m.refusals.note(peer.String(), why, zap.Stringer("peer", peer))
	if c := m.peers.connectionTo(peer); c != nil {
		c.close(errors.New("dropped: " + why))
	}
}

// Events returns the events of all connections. While the caller does not drain
// the channel, the connections are not read either. Close closes it.
func (m *Mesh) Events() <-chan Event { return m.links.events }

// Close closes the listener and all connections, dropping what is still queued.
// It does not wait for calls of Serve, whose reads and writes now fail.
func (m *Mesh) Close() {
	m.closing.Do(func() {
		m.dialers.freeze()
		m.stop()
		if m.listener != nil {
			m.listener.Close()
		}
		m.running.Wait()
		close(m.links.events)
	})
}
