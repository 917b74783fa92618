package transport

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/net/keys"
)

// In TLS 1.3 a client finishes its handshake before the server has judged its
// certificate. So the server sends a command one frame first: empty if it is
// admitted, else the reason why not.
const maxVerdict = 256

// DialClient opens a command's connection to the decider of that host, and
// returns once the decider has admitted it. ctx bounds only the dialling.
func DialClient(ctx context.Context, creds *keys.Credentials, decider apptree.HostName, endpoint string) (net.Conn, error) {
	return dialClient(ctx, &addressBook{}, creds, decider, endpoint)
}

// DialClient is the function of that name, with the mesh's credentials and the
// addresses that it knows.
func (m *Mesh) DialClient(ctx context.Context, decider apptree.HostName, endpoint string) (net.Conn, error) {
	return dialClient(ctx, m.names, m.cfg.Credentials, decider, endpoint)
}

func dialClient(ctx context.Context, names *addressBook, creds *keys.Credentials, decider apptree.HostName, endpoint string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, defaultBounds.handshakeTime)
	defer cancel()
	who := keys.Identity{Role: keys.Decider, Host: decider}
	conn, err := dialTLS(ctx, names, creds, who, endpoint, apiProtocol)
	if err == nil {
		if err = awaitVerdict(ctx, conn); err == nil {
			return conn, nil
		}
		conn.NetConn().Close()
	}
	return nil, fmt.Errorf("cannot connect to %s at %s: %w", who, endpoint, explain(err))
}

func awaitVerdict(ctx context.Context, conn *tls.Conn) error {
	keep := context.AfterFunc(ctx, func() { conn.NetConn().Close() })
	verdict, err := ReadFrame(conn, maxVerdict)
	if !keep() {
		return ctx.Err()
	}
	if err == nil && len(verdict) > 0 {
		return fmt.Errorf("refused: %q", verdict)
	}
	return err
}

func (m *Mesh) admitClient(conn *tls.Conn, who keys.Identity) {
	if cause := m.reserveClient(who.Role); cause != "" {
		_ = WriteFrame(conn, []byte(cause)) // a courtesy: the connection ends either way
		m.refuse(conn, cause, zap.Stringer("peer", who))
		return
	}
	go func() {
		defer m.releaseClient(who.Role)
		defer context.AfterFunc(m.ctx, func() { conn.NetConn().Close() })()
		defer conn.Close()
		if WriteFrame(conn, nil) == nil {
			m.cfg.Serve(conn, who)
		}
	}()
}

// reserveClient returns why there is no place for a client, or else takes one.
// Each role has its own places, so that viewers cannot crowd out the operator.
func (m *Mesh) reserveClient(role keys.Role) (cause string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.cfg.Serve == nil:
		return causeNoCommands
	case m.clients[role] >= m.bounds.clientsPerRole:
		return causeBusy
	}
	m.clients[role]++
	return ""
}

func (m *Mesh) releaseClient(role keys.Role) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.clients[role]--
}
