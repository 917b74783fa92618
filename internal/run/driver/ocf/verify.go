package ocf

import (
	"context"
	"fmt"
	"strings"
	"time"

	"coppice/apptree"
	"coppice/internal/run/detail"
	"coppice/internal/run/driver"
	"coppice/internal/run/environment"
	"coppice/internal/run/gate"
	"coppice/internal/run/launch"
	"coppice/internal/run/process"
)

// validateLimit bounds validate-all, which delays a vote or the first monitor action.
const validateLimit = 10 * time.Second

var _ driver.Adviser = resources{}

// candidate is a resource of a definition that is being voted on.
type candidate struct {
	spec    *apptree.Process
	plan    gate.Plan
	secrets map[string]string
}

func (d resources) candidate(ctx context.Context, spec *apptree.Process, lenient bool) (c candidate, err error) {
	c.spec = spec
	c.plan, c.secrets, err = process.PlanToVerify(ctx, d.host, spec, lenient)
	c.plan.Command = []string{spec.Agent.Path()}
	return c, err
}

// Verify refuses an agent that cannot be run, or that lacks a required parameter. A failed
// validate-all alone is no reason: many look for files that only a running group has, and
// some fail for resources that work.
func (d resources) Verify(ctx context.Context, spec *apptree.Process, lenient bool) error {
	c, err := d.candidate(ctx, spec, lenient)
	if err != nil {
		return err
	}
	if err := d.host.Helpers.Rehearse(ctx, spec.Name, c.plan, c.plan.Command); err != nil {
		return explain(err)
	}
	// An `env_file` that is yet to be made may hold the parameters.
	if _, err := seal(c.plan, spec.StopTimeout); err != nil || lenient && len(spec.EnvFiles) > 0 {
		return err
	}
	ctx, cancel := shareOf(ctx)
	defer cancel()
	meta, _ := d.catalog.describe(ctx, spec, c.plan) // Advise tells of that
	// Some agents call a parameter required, and then do without it.
	if missing := meta.missing(environment.Parse(c.plan.Env)); len(missing) > 0 {
		if a := d.validate(ctx, c); a.code != Success {
			return fmt.Errorf("its agent %s requires %s; add that to `params`", spec.Agent.AgentName, detail.Sentence(strings.Join(missing, ", ")))
		}
	}
	return nil
}

// Advise tells of a failed validate-all, and of meta-data that is needed and not to be had.
func (d resources) Advise(vote context.Context, spec *apptree.Process) string {
	ctx, cancel := shareOf(vote)
	defer cancel()
	c, err := d.candidate(ctx, spec, false)
	if err != nil {
		return ""
	}
	if warning := d.validate(ctx, c).warning(); warning != "" || vote.Err() != nil {
		return warning
	}
	meta, err := d.catalog.describe(ctx, spec, c.plan)
	if missing := meta.missing(environment.Parse(c.plan.Env)); len(missing) > 0 {
		return detail.Sentence("`params` lacks what its agent calls required: " + strings.Join(missing, ", "))
	}
	if err != nil && spec.Suggested != 0 {
		return detail.Sentence(fmt.Sprintf("its agent gives no meta-data, so the built-in timeouts apply: %v", err))
	}
	return ""
}

func (d resources) validate(ctx context.Context, c candidate) answer {
	call := Call{Action: Validate, Timeout: validateLimit}
	if deadline, bounded := ctx.Deadline(); bounded {
		call.Timeout = max(min(call.Timeout, time.Until(deadline).Round(time.Millisecond)), 0)
	}
	return callAgent(ctx, d.host.Helpers, c.plan, call, launch.Helper{Label: string(c.spec.Name), Secrets: c.secrets, ReadOnly: true})
}

// shareOf takes a quarter of what is left of a vote's time, so that an agent which hangs
// leaves some for the other processes.
func shareOf(ctx context.Context) (context.Context, context.CancelFunc) {
	if deadline, bounded := ctx.Deadline(); bounded {
		return context.WithTimeout(ctx, time.Until(deadline)/4)
	}
	return context.WithCancel(ctx)
}
