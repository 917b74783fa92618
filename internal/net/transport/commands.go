package transport

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"

	"coppice/apptree"
	"coppice/internal/net/keys"
)

// maxVerdict bounds the first frame that a decider sends to a command: empty if the
// command is admitted, or else the reason why not. The frame is needed because in
// TLS 1.3 a client finishes its handshake before the server has checked its
// certificate.
const maxVerdict = 256

// DialClient opens a command's connection to the decider of that host, and
// returns once the decider has admitted it. ctx bounds only the dialling.
func DialClient(ctx context.Context, creds *keys.Credentials, decider apptree.HostName, endpoint string) (net.Conn, error) {
	return dialClient(ctx, &addressBook{}, creds, decider, endpoint)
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
