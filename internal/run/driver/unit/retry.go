package unit

import (
	"context"
	"errors"
	"fmt"
	"time"

	"coppice/internal/sys/backoff"
	"coppice/internal/sys/wait"
)

// persist repeats a step until it succeeds, or is refused for good, or ctx ends. It
// complains once, when the step has failed for longer than a re-exec of systemd takes.
func persist(ctx context.Context, complain func(error), step func() error) error {
	pauses := backoff.Doubling{First: 10 * time.Millisecond, Max: time.Second}
	for pause := pauses.First; ; pause = pauses.Next(pause) {
		err := step()
		if err == nil || errors.As(err, &refusal{}) {
			return err
		}
		if pause > pauses.Max/2 && pause < pauses.Max && ctx.Err() == nil {
			complain(err)
		}
		if !wait.Sleep(ctx, pause) {
			return fmt.Errorf("%w (%w)", ctx.Err(), err)
		}
	}
}

// lock is a mutex whose wait can be given up.
type lock chan struct{}

func newLock() lock { return make(lock, 1) }

func (l lock) with(ctx context.Context, f func() error) error {
	select {
	case l <- struct{}{}:
		defer func() { <-l }()
		return f()
	case <-ctx.Done():
		return ctx.Err()
	}
}
