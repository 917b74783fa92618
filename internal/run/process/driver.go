package process

import (
	"context"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver"
	"coppice/internal/run/environment"
	"coppice/internal/run/gate"
	"coppice/internal/run/host"
	"coppice/internal/run/output"
	"coppice/internal/run/retry"
)

// PlanToVerify returns the plan that a process would start with, for a rehearsal, and its
// secrets. A lenient plan leaves out `command`, `dir` and `env_file`.
func PlanToVerify(ctx context.Context, h *host.Host, spec *apptree.Process, lenient bool) (plan gate.Plan, secrets map[string]string, err error) {
	if lenient {
		bare := *spec
		bare.Dir, bare.EnvFiles, bare.Command = "/", nil, nil
		spec = &bare
	}
	resolved, err := retry.Interruptible(ctx, func() (environment.Resolved, error) {
		return h.Environments.Resolve(ctx, spec, environment.LongestPatience)
	}, nil)
	if err != nil {
		return plan, nil, err
	}
	return h.Environments.Plan(job.ID{Name: spec.Name}, spec, resolved, nil), resolved.Secrets, nil
}

// ReadLog is driver.Driver's ReadLog for a kind whose output goes to a file.
func ReadLog(h *host.Host, spec *apptree.Process, request driver.LogRequest) (piece driver.LogPiece, err error) {
	piece.Next = request.From
	piece.Data, piece.Next.File, err = output.Read(h.LogTarget(spec), request.From.File, request.TailLines, request.Limit)
	piece.More = len(piece.Data) == request.Limit
	return piece, err
}

// Destroyer is the driver.Destroyer of jobs that are nothing but processes, which the
// guard kills by itself. A kind whose jobs are more embeds it, and overrides steps.
type Destroyer struct{}

// Prepare has nothing to take.
func (Destroyer) Prepare(job.Handle) error { return nil }

// Withdraw has nothing to take away.
func (Destroyer) Withdraw(context.Context, job.Handle) {}

// Disable has nothing to do: only its gate can start the job, and the guard kills that.
func (Destroyer) Disable(job.Handle) {}

// Finish removes the job's cgroup.
func (Destroyer) Finish(_ context.Context, h job.Handle) error {
	_ = contain.Of(h).Remove() // an empty cgroup does no harm
	return nil
}
