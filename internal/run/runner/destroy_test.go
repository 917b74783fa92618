package runner

import (
	"context"
	"errors"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/sys/wait"
)

// Destroy takes the steps by which a guard ends a job.
func Destroy(ctx context.Context, h job.Handle) error {
	grip, err := contain.GripOn(h)
	if err != nil {
		return err
	}
	defer grip.Close()
	sets := []*contain.Set{contain.Of(h)}
	grip.Halt()
	contain.StrikeAll(sets)
	grip.Strike()
	for {
		err := contain.KillAll(sets)[0]
		if err == nil {
			return CleanUp(ctx, h)
		}
		if !wait.Sleep(ctx, time.Millisecond) {
			return errors.Join(err, ctx.Err())
		}
	}
}
