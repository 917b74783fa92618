package ocf

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"time"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/environment"
	"coppice/internal/run/gate"
	"coppice/internal/run/launch"
	"coppice/internal/run/process"
)

// maxAgentPlan keeps a Handle within the 8 KiB that a guard takes.
const maxAgentPlan = 5 << 10

// seal puts all that a stop needs into a Handle, so that it depends on no
// file, name service or definition that may have changed by then.
func seal(plan gate.Plan, stopTimeout time.Duration) (job.Agent, error) {
	wire, err := plan.Encode()
	if err == nil && len(wire) > maxAgentPlan {
		err = fmt.Errorf("its agent's parameters and variables take %d bytes; shorten `params`, `env` and `env_file` to fit in %d", len(wire), maxAgentPlan)
	}
	return job.Agent{Plan: job.Sealed(base64.StdEncoding.EncodeToString(wire)), StopTimeout: stopTimeout}, err
}

func unseal(agent job.Agent) (gate.Plan, error) {
	wire, _ := base64.StdEncoding.DecodeString(string(agent.Plan)) // after an error the plan is incomplete, which Decode refuses
	return gate.Decode(string(wire))
}

func planOfCall(agent gate.Plan, call Call) gate.Plan {
	plan := environment.WithVariables(agent, call.Variables()...)
	plan.Command = append(agent.Command[:len(agent.Command):len(agent.Command)], string(call.Action))
	return plan
}

// explain rewords an error of a gate whose advice is about `command`.
func explain(err error) error {
	if !strings.HasPrefix(err.Error(), "cannot run ") {
		return err
	}
	cause, _, _ := strings.Cut(err.Error(), "; ")
	return fmt.Errorf("%s; install the agent (most are in the package resource-agents), or correct `ocf` and `ocf_root`", cause)
}

// answer is how a call of an agent ended.
type answer struct {
	code   Code
	detail string
	// unmade is set if the agent did not run, or not with what it needed.
	unmade   error
	timedOut bool
}

// warning judges validate-all, which an agent need not have. It is "" if there is nothing to say.
func (a answer) warning() string {
	if a.code == Success || a.code == Unimplemented || a.unmade != nil {
		return ""
	}
	return detail.Sentence(a.detail)
}

func (a answer) failure() process.Ending {
	return process.Ending{Detail: "failed: " + a.detail, Fault: a.code.Fault()}
}

func answerOf(action Action, exit detector.Exit, quote string) answer {
	a := answer{code: Failed, detail: exit.String()}
	if exit.Known && exit.Signal == 0 {
		a.code = Code(exit.Code)
		a.detail = "exited with " + a.code.String()
	}
	a.detail = fmt.Sprintf("its agent's %s %s%s", action, a.detail, strings.ReplaceAll(quote, ReasonPrefix, ""))
	return a
}

// callAgent runs any action but start, and kills what that leaves running.
func callAgent(ctx context.Context, helpers *launch.Helpers, agent gate.Plan, call Call, helper launch.Helper) answer {
	helpers.AwaitEarlier()
	ctx, cancel := context.WithTimeout(ctx, call.Timeout)
	defer cancel()
	helper.Label += " " + string(call.Action)
	exit, quote, err := helpers.Run(ctx, planOfCall(agent, call), helper)
	if err == nil {
		return answerOf(call.Action, exit, quote)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return answer{code: Failed, detail: fmt.Sprintf("its agent's %s timed out after %s%s", call.Action, call.Timeout, quote), timedOut: true}
	}
	if errors.Is(err, launch.ErrSlowStart) {
		return answer{code: Failed, detail: fmt.Sprintf("its agent's %s timed out after %s: %s", call.Action, call.Timeout, err), unmade: err}
	}
	return notCalled(call.Action, err)
}

func notCalled(action Action, cause error) answer {
	a := answer{code: Failed, detail: fmt.Sprintf("its agent's %s failed: %s", action, cause)}
	if launch.IsUnmade(cause) {
		a.unmade = cause
	}
	return a
}

// stopStandalone calls an agent's stop with nothing but what its handle holds.
func stopStandalone(ctx context.Context, agent job.Agent) error {
	plan, err := unseal(agent)
	if err != nil {
		return err
	}
	helpers, done := launch.StandaloneHelpers(ctx)
	defer done()
	// Without the definition, any variable may be a secret.
	secrets := environment.Parse(plan.Env)
	delete(secrets, "OCF_EXIT_REASON_PREFIX")
	call := Call{Action: Stop, Timeout: agent.StopTimeout}
	if stopped := callAgent(ctx, helpers, plan, call, launch.Helper{Label: "agent", Secrets: secrets}); stopped.code != Success {
		return errors.New(detail.Sentence(stopped.detail))
	}
	return nil
}
