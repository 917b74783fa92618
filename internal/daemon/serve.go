package daemon

import (
	"errors"
	"fmt"
	"net"
	"syscall"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/internal/net/keys"
	"coppice/internal/net/rpc"
	"coppice/internal/net/transport"
	"coppice/recovery"
)

// handler answers a request. It runs beside the loop.
type handler func(api.Request) api.Response

// serveLocal begins to serve the daemon's Unix socket. A daemon goes on without
// one, unless another daemon listens there.
func (s *shell) serveLocal(handle handler) (*localSocket, error) {
	socket := newLocalSocket(s.files.Socket(), s.coreLoop, &s.spares, func(conn net.Conn) {
		s.serveClient(conn, keys.Identity{Role: keys.Operator}, handle)
	})
	if err := socket.mend(); errors.Is(err, syscall.EADDRINUSE) {
		return nil, err
	}
	return socket, nil
}

// serveClient answers one connection, and refuses what its role does not allow.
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
// and its secrets anyway. Deciders may pass on an operator's reload or signal, as they
// do every command.
func forbidden(role keys.Role, op api.Op) (act string) {
	switch {
	case role == keys.Operator, op.ReadOnly(), op == api.OpPlaces, op == api.OpLogs && role.IsDaemon(),
		op == api.OpDeliver && role == keys.Decider:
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

// places answers api.OpPlaces. A definition never changes, so any goroutine may read it.
func places(def *apptree.Definition, name apptree.Name) api.Response {
	top := def.Node(name)
	if top == nil {
		_, err := recovery.New(def, nil).Lookup(name)
		return failure(api.NoSuchName, "%v", err)
	}
	found := api.Places{}
	for n := range top.Processes() {
		found[n.Name] = n.Process.Hosts
	}
	return api.Response{Places: found}
}
