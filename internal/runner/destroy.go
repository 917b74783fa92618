package runner

import (
	"context"
	"errors"

	"coppice/internal/contain"
	"coppice/internal/job"
)

// Destroy kills all of a job, and then does what CleanUp does. It returns nil
// once all that is verified. It needs no Runner, and may be repeated.
func Destroy(ctx context.Context, h job.Handle) error {
	if err := contain.Of(h).Kill(ctx); err != nil {
		// A process that will not die must at least lose its address.
		return errors.Join(err, removeAddress(h), stopByAgent(ctx, h))
	}
	return CleanUp(ctx, h)
}

// CleanUp removes the address of a job whose processes are gone, and calls its
// agent's stop. The kill must come first, so that no start can follow this stop.
func CleanUp(ctx context.Context, h job.Handle) error {
	if err := errors.Join(removeAddress(h), stopByAgent(ctx, h)); err != nil {
		return err
	}
	_ = contain.Of(h).Remove() // an empty cgroup does no harm
	return nil
}
