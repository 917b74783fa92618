package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"syscall"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/internal/net/keys"
	"coppice/internal/net/rpc"
	"coppice/internal/net/transport"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

const (
	maxLocalClients = 256
	// pollWait is how long an answer may wait for news.
	pollWait = 250 * time.Millisecond
)

type handler func(api.Request) api.Response

// serveLocal serves the daemon's Unix socket, and returns the chore that makes it
// anew if it is lost. A daemon goes on without one, unless another listens there.
func (s *shell) serveLocal(handle handler) (mend func() error, err error) {
	var made statedir.Stamp
	places, hangUp := make(chan struct{}, maxLocalClients), func() {}
	mend = func() error {
		if statedir.StampOf(s.files.Socket()).SameFile(made) {
			return statedir.MendFile(s.files.Socket(), fs.ModeSocket)
		}
		listener, err := statedir.Listen("unix", s.files.Socket())
		if err != nil {
			return err
		}
		hangUp()
		var ctx context.Context
		ctx, hangUp = context.WithCancel(s.ctx)
		context.AfterFunc(ctx, func() { listener.Close() })
		made = statedir.StampOf(s.files.Socket())
		s.helpers.Go(func() { s.acceptLocal(ctx, listener, places, handle) })
		return nil
	}
	if err := mend(); errors.Is(err, syscall.EADDRINUSE) {
		return nil, err
	}
	return mend, nil
}

// acceptLocal counts root and the daemon's own user as operators: they could read
// its keys and store anyway.
func (s *shell) acceptLocal(ctx context.Context, listener *net.UnixListener, places chan struct{}, handle handler) {
	for ctx.Err() == nil {
		conn, err := s.spares.accept(listener)
		if err != nil {
			wait.Sleep(ctx, 10*time.Millisecond)
			continue
		}
		if uid, _ := statedir.PeerUID(conn); uid != 0 && uid != os.Geteuid() || len(places) == cap(places) {
			conn.Close()
			continue
		}
		places <- struct{}{}
		s.helpers.Go(func() {
			defer func() { <-places }()
			defer s.spares.fill()
			defer conn.Close()
			defer context.AfterFunc(s.ctx, func() { conn.Close() })()
			s.serveClient(conn, keys.Identity{Role: keys.Operator}, handle)
		})
	}
}

func (s *shell) serveClient(conn net.Conn, who keys.Identity, handle handler) {
	limit := wire.ViewerLimit
	if who.Role == keys.Operator {
		limit = wire.OperatorLimit
	}
	err := rpc.Serve(conn, limit, func(request api.Request) api.Response {
		if act := forbidden(who.Role, request.Op); act != "" {
			s.log.Warn("refused an order", zap.Stringer("from", who))
			return failure(api.Forbidden, "%s may not %s; use the operator's keys", who, act)
		}
		response := handle(request)
		if s.ctx.Err() != nil {
			conn.Close() // so that the client asks another daemon
		}
		return response
	})
	if errors.Is(err, transport.ErrTooLarge) || errors.Is(err, rpc.ErrMalformed) {
		s.log.Warn("refused a request", zap.Stringer("from", who), zap.Error(err))
	}
}

// forbidden names what a request would do, if the role may not. Daemons may read
// output, so that `coppice logs` works on every host: each holds the definition
// and its secrets anyway.
func forbidden(role keys.Role, op api.Op) (act string) {
	switch {
	case role == keys.Operator, op.ReadOnly(), op == api.OpPlaces, op == api.OpLogs && role.IsDaemon():
		return ""
	case op == api.OpLogs:
		return "read output, which may hold secrets"
	case op == api.OpConfig, op == api.OpPlanFile:
		return "read or change the definition, which may hold secrets"
	}
	return "give orders"
}

func failure(kind api.Failure, format string, args ...any) api.Response {
	return api.Response{Error: &api.Error{Failure: kind, Message: fmt.Sprintf(format, args...)}}
}

func unknownOp(request api.Request) api.Response {
	return failure(api.Refused, "this daemon does not serve %q; if it is older than the command, upgrade it", request.Op)
}

// askDecider makes one request of a decider, with this daemon's certificate.
func (s *shell) askDecider(ctx context.Context, name apptree.HostName, endpoint string, request api.Request) (api.Response, error) {
	conn, err := s.mesh.DialClient(ctx, name, endpoint)
	if err != nil {
		return api.Response{}, err
	}
	defer conn.Close()
	return rpc.Call(ctx, conn, request)
}
