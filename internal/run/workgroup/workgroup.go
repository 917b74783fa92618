// Package workgroup tracks the goroutines that a runner waits for when it closes.
//
// Once a group is cancelled, Enter admits nothing more, so Close finds an end. Package
// host and the drivers that have background work of their own each keep a Group.
package workgroup

import (
	"context"
	"sync"
	"time"
)

// closeWait bounds how long Close waits for a hung disk, process or service.
const closeWait = 3 * time.Second

// Group is a context, and the work that ends with it.
type Group struct {
	ctx     context.Context
	cancel  context.CancelFunc
	mu      sync.Mutex
	running sync.WaitGroup
}

// New returns a group that ends with parent at the latest.
func New(parent context.Context) *Group {
	g := &Group{}
	g.ctx, g.cancel = context.WithCancel(parent)
	return g
}

// Context ends when the group is cancelled.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs f as work of the group. The caller must be such work itself, or know
// that Close has not begun.
func (g *Group) Go(f func()) { g.running.Go(f) }

// Enter counts the caller as work of the group until it calls Leave. It returns
// false, and counts nothing, if the group is cancelled.
func (g *Group) Enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.running.Add(1)
	return true
}

// Leave ends an Enter.
func (g *Group) Leave() { g.running.Done() }

// Cancel ends the context, and waits for nothing.
func (g *Group) Cancel() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cancel()
}

// Close cancels the group, waits for its work and then calls last. It returns after
// three seconds even if those have not.
func (g *Group) Close(last func(context.Context)) {
	g.Cancel()
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	go func() {
		defer cancel()
		g.running.Wait()
		last(ctx)
	}()
	<-ctx.Done()
}
