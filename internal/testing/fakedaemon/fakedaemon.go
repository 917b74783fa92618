// Package fakedaemon answers commands on a daemon's local socket, with responses
// that a test makes up.
//
// It speaks the real protocol, and runs no other part of a daemon. The tests of
// the client and the commands use it for states that a real daemon passes through
// too quickly.
package fakedaemon

import (
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/net/rpc"
	"coppice/internal/sys/statedir"
)

const requestLimit = 1 << 20

// Serve listens on the daemon's socket until the test ends. It calls answer from
// one goroutine for each connection. With a nil answer it acts like a frozen
// daemon: connections succeed, and nothing is ever read.
func Serve(t testing.TB, daemon statedir.Files, answer func(api.Request) api.Response) {
	t.Helper()
	listener, err := statedir.Listen("unix", daemon.Socket())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	if answer == nil {
		return
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				_ = rpc.Serve(conn, requestLimit, answer) // the client may hang up at any moment
			}()
		}
	}()
}
