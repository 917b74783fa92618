package runner

import (
	"context"
	"errors"
	"fmt"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/driver/ocf"
	"coppice/internal/run/gate"
)

// Verify reports why this host could not run a process. A lenient check leaves
// out what an earlier step may yet create: the program, `dir`, `env_file`, and
// what an agent's validate-all looks for. Units and addresses always pass.
func (r *Runner) Verify(ctx context.Context, spec *apptree.Process, lenient bool) error {
	if spec.Kind == apptree.KindUnit || spec.Kind == apptree.KindAddress {
		return nil
	}
	if lenient {
		bare := *spec
		bare.Dir, bare.EnvFiles, bare.StopCommand, bare.Command = "/", nil, nil, nil
		spec = &bare
	}
	around, err := interruptible(ctx, func() (surroundings, error) { return r.surroundings(ctx, spec, longestAccountPatience) }, func(surroundings) {})
	if err != nil {
		return err
	}
	plan := r.plan(job.ID{Name: spec.Name}, spec, around, nil)
	if err := r.rehearse(ctx, spec.Name, plan, plan.Command); err != nil {
		return explainAgent(spec, err)
	}
	if len(spec.StopCommand) > 0 {
		if err := r.rehearse(ctx, spec.Name, plan, spec.StopCommand); err != nil {
			return fmt.Errorf("stop_command: %w", err)
		}
	}
	if spec.Kind != apptree.KindOCF {
		return nil
	}
	if _, err := sealAgent(plan, spec); err != nil || lenient {
		return err
	}
	call := ocf.Call{Action: ocf.Validate, Timeout: spec.Agent.MonitorTimeout}
	if answer := r.callAgent(ctx, plan, call, errand{label: string(spec.Name), secrets: around.secrets, check: true}); !answer.valid() {
		return errors.New(sentence(answer.detail) + "; correct `params`, or install what the agent needs")
	}
	return nil
}

// rehearse lets a gate do all but the exec, so that the kernel judges the user's rights.
func (r *Runner) rehearse(ctx context.Context, name apptree.Name, plan gate.Plan, command []string) error {
	plan.Command, plan.Rehearsal = command, true
	_, _, err := r.runErrand(ctx, plan, errand{label: string(name) + " rehearsal", check: true})
	return err
}
