package up

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/net/rpc"
	"coppice/internal/observe/web"
	"coppice/internal/sys/statedir"
)

// lookWait is how long one decider may take before the others are asked.
const lookWait = 1500 * time.Millisecond

// listenHTTP returns nil for no address.
func listenHTTP(address string) (net.Listener, error) {
	if address == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve the page: %w; give another address with --http", err)
	}
	return listener, nil
}

// servePage serves from this process, so that the page outlives any decider.
func servePage(listener net.Listener, folder *folder, screen *screen) task {
	var deciders overviewSource
	for _, name := range folder.deciders() {
		deciders.all = append(deciders.all, statedir.FilesOf(folder.dir, statedir.Decider, name))
	}
	screen.note("the live page is at http://%s/, with /metrics and /healthz", listener.Addr())
	return start(func(ctx context.Context) {
		if err := web.Serve(ctx, listener, deciders.look); err != nil {
			screen.note("the page is no longer served: %v", err)
		}
	})
}

// overviewSource asks the deciders for an overview, and keeps to one for as long as
// that has a quorum. Package web makes one call at a time.
type overviewSource struct {
	all    []statedir.Files
	chosen int
}

func (o *overviewSource) look(ctx context.Context) (*api.Overview, error) {
	best := overviewOf(ctx, o.all[o.chosen])
	if best != nil && best.Status.Quorum {
		return best, nil
	}
	others := make([]*api.Overview, len(o.all))
	var asking sync.WaitGroup
	for i, decider := range o.all {
		if i != o.chosen {
			asking.Go(func() { others[i] = overviewOf(ctx, decider) })
		}
	}
	asking.Wait()
	for i, other := range others {
		if other != nil && (best == nil || other.Status.Quorum && !best.Status.Quorum) {
			best, o.chosen = other, i
		}
	}
	if best == nil {
		return nil, errors.New("no decider answers")
	}
	return best, nil
}

// overviewOf returns nil if the decider does not answer. The fleet reports on dead
// daemons, so the error is not needed.
func overviewOf(ctx context.Context, decider statedir.Files) *api.Overview {
	ctx, cancel := context.WithTimeout(ctx, lookWait)
	defer cancel()
	conn, err := statedir.Dial(ctx, "unix", decider.Socket())
	if err != nil {
		return nil
	}
	defer conn.Close()
	response, err := rpc.Call(ctx, conn, api.Request{Op: api.OpOverview})
	if err != nil {
		return nil
	}
	return response.Overview
}
