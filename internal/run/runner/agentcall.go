package runner

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver/ocf"
	"coppice/internal/run/gate"
)

// maxAgentPlan keeps a Handle within the 8 KiB that a guard takes.
const maxAgentPlan = 5 << 10

// sealAgent puts all that a stop needs into a Handle, so that it depends on no
// file, name service or definition that may have changed by then.
func sealAgent(plan gate.Plan, spec *apptree.Process) (job.Agent, error) {
	wire, err := plan.Encode()
	if err == nil && len(wire) > maxAgentPlan {
		err = fmt.Errorf("its agent's parameters and variables take %d bytes; shorten `params`, `env` and `env_file` to fit in %d", len(wire), maxAgentPlan)
	}
	return job.Agent{Plan: job.Sealed(base64.StdEncoding.EncodeToString(wire)), StopTimeout: spec.StopTimeout}, err
}

func unsealAgent(agent job.Agent) (gate.Plan, error) {
	wire, _ := base64.StdEncoding.DecodeString(string(agent.Plan)) // Decode refuses a part
	return gate.Decode(string(wire))
}

func planOfCall(agent gate.Plan, call ocf.Call) gate.Plan {
	plan := withVariables(agent, call.Variables()...)
	plan.Command = append(agent.Command[:len(agent.Command):len(agent.Command)], string(call.Action))
	return plan
}

// explainAgent replaces the gate's advice, which is about `command`.
func explainAgent(spec *apptree.Process, err error) error {
	if spec.Kind != apptree.KindOCF || !strings.HasPrefix(err.Error(), "cannot run ") {
		return err
	}
	cause, _, _ := strings.Cut(err.Error(), "; ")
	return fmt.Errorf("%s; install the agent (most are in the package resource-agents), or correct `ocf` and `ocf_root`", cause)
}

// answer is how a call of an agent ended.
type answer struct {
	code   ocf.Code
	detail string
	// unmade is set if the agent did not run, or not with what it needed.
	unmade error
}

// valid judges validate-all, which an agent need not have.
func (a answer) valid() bool { return a.code == ocf.Success || a.code == ocf.Unimplemented }

func (a answer) failure() ending { return ending{detail: "failed: " + a.detail, fault: a.code.Fault()} }

func answerOf(action ocf.Action, exit detector.Exit, quote string) answer {
	a := answer{code: ocf.Failed, detail: exit.String()}
	if exit.Known && exit.Signal == 0 {
		a.code = ocf.Code(exit.Code)
		a.detail = "exited with " + a.code.String()
	}
	a.detail = fmt.Sprintf("its agent's %s %s%s", action, a.detail, strings.ReplaceAll(quote, ocf.ReasonPrefix, ""))
	return a
}

// callAgent runs any action but start, and kills what that leaves running.
func (r *Runner) callAgent(ctx context.Context, agent gate.Plan, call ocf.Call, e errand) answer {
	<-r.oldProbesGone // the wait is not the agent's fault
	ctx, cancel := context.WithTimeout(ctx, call.Timeout)
	defer cancel()
	e.label += " " + string(call.Action)
	exit, quote, err := r.runErrand(ctx, planOfCall(agent, call), e)
	if err == nil {
		return answerOf(call.Action, exit, quote)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return answer{code: ocf.Failed, detail: fmt.Sprintf("its agent's %s timed out after %s%s", call.Action, call.Timeout, quote)}
	}
	if errors.Is(err, errSlowStart) {
		return answer{code: ocf.Failed, detail: fmt.Sprintf("its agent's %s timed out after %s: %s", call.Action, call.Timeout, err), unmade: err}
	}
	return notCalled(call.Action, err)
}

func notCalled(action ocf.Action, cause error) answer {
	a := answer{code: ocf.Failed, detail: fmt.Sprintf("its agent's %s failed: %s", action, cause)}
	if isUnmade(cause) {
		a.unmade = cause
	}
	return a
}

// stopByAgent calls an agent's stop without a monitor's runner.
func stopByAgent(ctx context.Context, h job.Handle) error {
	if h.Agent.Plan == "" {
		return nil
	}
	r := &Runner{
		cfg: Config{Log: zap.NewNop()}, ctx: ctx, forks: make(chan struct{}, 1),
		probeOwner: contain.Owner(rand.Uint64()), oldProbesGone: make(chan struct{}),
	}
	close(r.oldProbesGone)
	plan, err := unsealAgent(h.Agent)
	if err != nil {
		return err
	}
	// Without the definition, any variable may be a secret.
	secrets := map[string]string{}
	for _, entry := range plan.Env {
		name, value, _ := strings.Cut(entry, "=")
		secrets[name] = value
	}
	delete(secrets, "OCF_EXIT_REASON_PREFIX")
	call := ocf.Call{Action: ocf.Stop, Timeout: h.Agent.StopTimeout}
	if stopped := r.callAgent(ctx, plan, call, errand{label: "agent", secrets: secrets}); stopped.code != ocf.Success {
		return errors.New(sentence(stopped.detail))
	}
	return nil
}
