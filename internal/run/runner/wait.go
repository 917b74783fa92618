package runner

import (
	"context"
	"time"

	"coppice/internal/sys/wait"
)

// repeat tries until it succeeds or ctx ends. Its pauses are an eighth of the
// time spent so far, so a quick start is seen quickly and a slow one costs little.
func repeat(ctx context.Context, shortest time.Duration, try func() bool) bool {
	const longest = 250 * time.Millisecond
	for began := time.Now(); !try(); {
		if !wait.Sleep(ctx, min(max(time.Since(began)/8, shortest), longest)) {
			return false
		}
	}
	return true
}

// interruptible returns as soon as ctx ends, even if slow is stuck in the kernel.
func interruptible[T any](ctx context.Context, slow func() (T, error), discard func(T)) (T, error) {
	var result T
	var err error
	done := make(chan struct{})
	go func() {
		result, err = slow()
		select {
		case done <- struct{}{}:
		case <-ctx.Done():
			if err == nil {
				discard(result)
			}
		}
	}()
	select {
	case <-done:
		return result, err
	case <-ctx.Done():
		var none T
		return none, ctx.Err()
	}
}

// briefly gives up on a step that hangs with a disk.
func briefly[T any](ctx context.Context, step func() (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	return interruptible(ctx, step, func(T) {})
}

// replace puts a value in place of any that its only sender has left in c.
func replace[T any](c chan T, value T) {
	select {
	case <-c:
	default:
	}
	c <- value
}
