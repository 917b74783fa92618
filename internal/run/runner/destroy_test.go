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
	grip, err := contain.OpenKillHandle(h)
	if err != nil {
		return err
	}
	defer grip.Close()
	sets := []*contain.Set{contain.Of(h)}
	grip.Halt()
	contain.SendKillAll(sets)
	grip.SendKill()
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
