package transport

import (
	"context"
	"crypto/tls"
	"net"
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/internal/net/keys"
	"coppice/internal/sys/poll"
	"coppice/internal/sys/wait"
)

const acceptPause = 50 * time.Millisecond

// acceptor takes a listener's connections through the TLS handshake. It passes on
// only those that show one of the cluster's certificates: a daemon's to links, and
// a command's to serve.
type acceptor struct {
	ctx      context.Context
	running  *sync.WaitGroup
	creds    *keys.Credentials
	links    *links
	refusals *refusals
	serve    func(net.Conn, keys.Identity)

	handshakeTime time.Duration
	handshakes    pendingHandshakes
	commands      commandSlots
}

func (a *acceptor) acceptAll(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err == nil {
			h := &handshake{conn: conn, source: conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr()}
			if evicted := a.handshakes.add(h); evicted != nil {
				evicted.conn.Close()
				a.refusals.note("", causeCrowded, zap.Stringer("address", evicted.conn.RemoteAddr()))
			}
			a.running.Go(func() { a.admit(h) })
			continue
		}
		if a.ctx.Err() != nil {
			return
		}
		a.refusals.note("", causeAccept, zap.Error(err))
		wait.Sleep(a.ctx, acceptPause)
	}
}

func (a *acceptor) admit(h *handshake) {
	if !a.creds.Usable() {
		a.handshakes.remove(h)
		a.refusals.note("", causeNoKeys)
		h.conn.Close()
		return
	}
	// Make the configuration for each connection, since the credentials may have been
	// renewed.
	config := a.creds.ServerConfig()
	config.NextProtos = []string{linkProtocol, apiProtocol}
	conn := tls.Server(poll.Quiet(h.conn), config)
	ctx, cancel := context.WithTimeout(a.ctx, a.handshakeTime)
	err := conn.HandshakeContext(ctx)
	cancel()
	if err != nil {
		a.handshakes.remove(h)
		a.failedHandshake(conn, err)
		return
	}
	state := conn.ConnectionState()
	who, err := keys.PeerIdentity(state)
	if err == nil && state.NegotiatedProtocol == linkProtocol {
		a.admitDaemon(h, conn, who)
		return
	}
	a.handshakes.remove(h)
	switch {
	case err != nil:
		a.refuse(conn, causeNoIdentity, zap.Error(err))
	case state.NegotiatedProtocol == apiProtocol:
		a.admitCommand(conn, who)
	default:
		a.refuse(conn, causeProtocol, zap.Stringer("peer", who))
	}
}

// admitDaemon counts the connection as a pending handshake until it is greeted, so
// that a peer which never greets stays within that bound too.
func (a *acceptor) admitDaemon(h *handshake, conn *tls.Conn, who keys.Identity) {
	defer a.handshakes.remove(h)
	switch {
	case !who.Role.IsDaemon():
		a.refuse(conn, causeRole, zap.Stringer("peer", who))
	case who == a.creds.Identity:
		a.refuse(conn, causeOwnIdentity, zap.Stringer("peer", who))
	default:
		theirs, err := a.links.greet(a.ctx, conn, who)
		if err != nil {
			a.failedHandshake(conn, err)
			return
		}
		a.handshakes.remove(h)
		a.links.run(a.ctx, conn, who, theirs)
	}
}

func (a *acceptor) failedHandshake(conn *tls.Conn, err error) {
	// A hang-up is not worth a log line: a dialer makes several attempts at once, and
	// closes the others when one succeeds.
	if a.ctx.Err() != nil || hungUp(err) {
		conn.NetConn().Close()
		return
	}
	a.refuse(conn, causeOf(err), zap.Error(err))
}

func (a *acceptor) refuse(conn *tls.Conn, cause string, detail zap.Field) {
	a.refusals.note("", cause, zap.Stringer("address", conn.RemoteAddr()), detail)
	conn.NetConn().Close()
}

// admitCommand sends the verdict that DialClient waits for, and serves the command.
func (a *acceptor) admitCommand(conn *tls.Conn, who keys.Identity) {
	refuse := func(cause string) {
		_ = WriteFrame(conn, []byte(cause)) // the connection is closed whether or not the command learns why
		a.refuse(conn, cause, zap.Stringer("peer", who))
	}
	switch {
	case a.serve == nil:
		refuse(causeNoCommands)
	case !a.commands.take(who.Role):
		refuse(causeBusy)
	default:
		// Not counted in running: closing the mesh must not wait for a slow request.
		go func() {
			defer a.commands.release(who.Role)
			defer context.AfterFunc(a.ctx, func() { conn.NetConn().Close() })()
			defer conn.Close()
			if WriteFrame(conn, nil) == nil {
				a.serve(conn, who)
			}
		}()
	}
}
