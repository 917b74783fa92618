package transport

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"coppice/internal/net/keys"
	"coppice/internal/sys/poll"
	"coppice/internal/sys/wait"
)

const acceptPause = 50 * time.Millisecond

// handshake is an accepted connection that has not yet shown who it is.
type handshake struct {
	conn   net.Conn
	source netip.Addr
}

func (m *Mesh) acceptAll() {
	for {
		conn, err := m.listener.Accept()
		if err == nil {
			h := m.beginHandshake(conn)
			m.running.Go(func() { m.admit(h) })
			continue
		}
		if m.ctx.Err() != nil {
			return
		}
		m.refusals.note("", causeAccept, zap.Error(err))
		wait.Sleep(m.ctx, acceptPause)
	}
}

// beginHandshake makes room, if it must, by closing the oldest handshake of the
// address that has the most. So idle connections cannot lock the cluster out.
func (m *Mesh) beginHandshake(conn net.Conn) *handshake {
	h := &handshake{conn: conn, source: conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr()}
	m.mu.Lock()
	m.handshakes = append(m.handshakes, h)
	var evicted *handshake
	if len(m.handshakes) > m.bounds.handshakes {
		counts, most := map[netip.Addr]int{}, 0
		for _, other := range m.handshakes {
			counts[other.source]++
			most = max(most, counts[other.source])
		}
		at := slices.IndexFunc(m.handshakes, func(other *handshake) bool { return counts[other.source] == most })
		evicted = m.handshakes[at]
		m.handshakes = slices.Delete(m.handshakes, at, at+1)
	}
	m.mu.Unlock()
	if evicted != nil {
		evicted.conn.Close()
		m.refusals.note("", causeCrowded, zap.Stringer("address", evicted.conn.RemoteAddr()))
	}
	return h
}

func (m *Mesh) endHandshake(h *handshake) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.handshakes = slices.DeleteFunc(m.handshakes, func(other *handshake) bool { return other == h })
}

func (m *Mesh) admit(h *handshake) {
	if !m.cfg.Credentials.Usable() {
		m.endHandshake(h)
		m.refusals.note("", causeNoKeys)
		h.conn.Close()
		return
	}
	// Made anew each time, since the credentials may have been renewed.
	config := m.cfg.Credentials.ServerConfig()
	config.NextProtos = []string{linkProtocol, apiProtocol}
	conn := tls.Server(poll.Quiet(h.conn), config)
	ctx, cancel := context.WithTimeout(m.ctx, m.bounds.handshakeTime)
	err := conn.HandshakeContext(ctx)
	cancel()
	if err != nil {
		m.endHandshake(h)
		m.failedHandshake(conn, err)
		return
	}
	state := conn.ConnectionState()
	who, err := keys.PeerIdentity(state)
	if err == nil && state.NegotiatedProtocol == linkProtocol {
		m.admitDaemon(h, conn, who)
		return
	}
	m.endHandshake(h)
	switch {
	case err != nil:
		m.refuse(conn, causeNoIdentity, zap.Error(err))
	case state.NegotiatedProtocol == apiProtocol:
		m.admitClient(conn, who)
	default:
		m.refuse(conn, causeProtocol, zap.Stringer("peer", who))
	}
}

func (m *Mesh) admitDaemon(h *handshake, conn *tls.Conn, who keys.Identity) {
	defer m.endHandshake(h)
	switch {
	case !who.Role.IsDaemon():
		m.refuse(conn, causeRole, zap.Stringer("peer", who))
	case who == m.cfg.Credentials.Identity:
		m.refuse(conn, causeOwnIdentity, zap.Stringer("peer", who))
	default:
		theirs, err := m.greet(m.ctx, conn, who)
		if err != nil {
			m.failedHandshake(conn, err)
			return
		}
		m.endHandshake(h)
		m.carry(m.ctx, conn, who, theirs)
	}
}

func (m *Mesh) failedHandshake(conn *tls.Conn, err error) {
	// A daemon hangs up on its spare attempts as a matter of course.
	if m.ctx.Err() != nil || hungUp(err) {
		conn.NetConn().Close()
		return
	}
	m.refuse(conn, causeOf(err), zap.Error(err))
}

func (m *Mesh) refuse(conn *tls.Conn, cause string, detail zap.Field) {
	m.refusals.note("", cause, zap.Stringer("address", conn.RemoteAddr()), detail)
	conn.NetConn().Close()
}
