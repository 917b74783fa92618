package up

import (
	"context"
)

// task is a goroutine that can be stopped.
type task struct {
	cancel context.CancelFunc
	done   chan struct{}
}

func start(work func(context.Context)) task {
	ctx, cancel := context.WithCancel(context.Background())
	t := task{cancel, make(chan struct{})}
	go func() {
		defer close(t.done)
		work(ctx)
	}()
	return t
}

// stop cancels the goroutine's context, and waits for it to end. It may be called
// again.
func (t task) stop() {
	t.cancel()
	<-t.done
}
