package runner

import (
	"context"
	"errors"

	"coppice/internal/contain"
	"coppice/internal/job"
)

// Destroy kills all of a job, removes its address and calls its agent's stop. It
// returns nil once all that is verified. It needs no Runner, and may be repeated.
func Destroy(ctx context.Context, h job.Handle) error {
	members := contain.Of(h)
	if err := members.Kill(ctx); err != nil {
		// A process that will not die must at least lose its address.
		return errors.Join(err, removeAddress(h), stopByAgent(ctx, h))
	}
	// The kill came first, so no start can follow this stop.
	if err := errors.Join(removeAddress(h), stopByAgent(ctx, h)); err != nil {
		return err
	}
	_ = members.Remove() // an empty cgroup does no harm
	return nil
}
