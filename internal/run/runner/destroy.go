package runner

import (
	"context"
	"errors"

	"coppice/internal/core/job"
	"coppice/internal/run/contain"
)

// CleanUp removes the address of a job whose processes are gone, and calls its
// agent's stop. The kill must come first, so that no start can follow this stop.
// It needs no Runner, and may be repeated.
func CleanUp(ctx context.Context, h job.Handle) error {
	if err := errors.Join(removeAddress(h), stopByAgent(ctx, h)); err != nil {
		return err
	}
	_ = contain.Of(h).Remove() // an empty cgroup does no harm
	return nil
}
