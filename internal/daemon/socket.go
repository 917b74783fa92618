package daemon

import (
	"context"
	"io/fs"
	"net"
	"os"
	"time"

	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

const maxLocalClients = 256

// localSocket keeps a daemon reachable on its Unix socket, even if the file is
// removed. It admits only root and the daemon's own user, who could read the keys
// and the store anyway.
type localSocket struct {
	path   string
	loop   *coreLoop
	spares *spares
	serve  func(net.Conn)
	// clients has a token for each connection.
	clients chan struct{}
	// made is the file of the present listener, and closeListener ends that.
	made          statedir.Stamp
	closeListener func()
}

func newLocalSocket(path string, loop *coreLoop, spares *spares, serve func(net.Conn)) *localSocket {
	return &localSocket{
		path: path, loop: loop, spares: spares, serve: serve,
		clients: make(chan struct{}, maxLocalClients), closeListener: func() {},
	}
}

// mend listens anew if the file is not the one that it made last.
func (l *localSocket) mend() error {
	if statedir.StampOf(l.path).SameFile(l.made) {
		return statedir.MendFile(l.path, fs.ModeSocket)
	}
	listener, err := statedir.Listen("unix", l.path)
	if err != nil {
		return err
	}
	l.closeListener()
	var ctx context.Context
	ctx, l.closeListener = context.WithCancel(l.loop.ctx)
	context.AfterFunc(ctx, func() { listener.Close() })
	l.made = statedir.StampOf(l.path)
	l.loop.helpers.Go(func() { l.accept(ctx, listener) })
	return nil
}

func (l *localSocket) accept(ctx context.Context, listener *net.UnixListener) {
	for ctx.Err() == nil {
		conn, err := l.spares.accept(listener)
		if err != nil {
			wait.Sleep(ctx, 10*time.Millisecond)
			continue
		}
		if uid, _ := statedir.PeerUID(conn); uid != 0 && uid != os.Geteuid() || len(l.clients) == cap(l.clients) {
			conn.Close()
			continue
		}
		l.clients <- struct{}{}
		l.loop.helpers.Go(func() {
			defer func() { <-l.clients }()
			defer l.spares.fill()
			defer conn.Close()
			defer context.AfterFunc(l.loop.ctx, func() { conn.Close() })()
			l.serve(conn)
		})
	}
}
