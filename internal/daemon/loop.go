package daemon

import (
	"context"
	"sync"
)

// coreLoop is how other goroutines reach the one that runs the core.
type coreLoop struct {
	// calls brings the loop work that they want done there.
	calls chan func()
	// ctx ends after the loop has. The daemon then waits for the helpers without
	// limit, so whatever may hang must run in a plain goroutine.
	ctx     context.Context
	cancel  context.CancelFunc
	helpers sync.WaitGroup
}

func newCoreLoop() *coreLoop {
	l := &coreLoop{calls: make(chan func())}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l
}

// call runs f in the loop, and reports whether the daemon was still there to do so.
func (l *coreLoop) call(f func()) bool {
	done := make(chan struct{})
	select {
	case l.calls <- func() { defer close(done); f() }:
		<-done
		return true
	case <-l.ctx.Done():
		return false
	}
}
