package daemon

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/observe/plan"
	"coppice/internal/observe/why"
	"coppice/recovery"
)

const (
	planLimit       = 15 * time.Second
	maxWaitingPlans = 8
	noQuorumToAct   = "this decider has no quorum: what it knows may be out of date, and nothing is stopped or started until a majority is back"
)

// planQueue has plans worked out one at a time, so that they take one processor at most.
type planQueue struct {
	turn    sync.Mutex
	waiting atomic.Int32
}

func notFounded() api.Response {
	return failure(api.NoQuorum, "the cluster has not been founded yet; start all of its deciders, or use `coppice plan FILE --offline`")
}

func failureOf(err error) api.Response {
	var refusal *api.Error
	if errors.As(err, &refusal) {
		return api.Response{Error: refusal}
	}
	return failure(api.Refused, "%v", err)
}

// why costs about as much as a status, and so is answered from the loop.
func (d *deciderShell) why(name string) api.Response {
	response := notFounded()
	d.call(func() {
		if d.core.Planner() == nil {
			return
		}
		answer, err := why.Explain(d.core.Planner(), name)
		if err != nil {
			response = failureOf(err)
			return
		}
		if answer.Quorum, _ = d.core.Quorum(); !answer.Quorum {
			answer.Warnings = append(answer.Warnings, noQuorumToAct)
			d.addUnagreed(&answer.SubjectState)
		}
		d.addUnmadeChecks(answer)
		response = api.Response{Why: answer}
	})
	return response
}

// addUnagreed gives a process the state that a status shows. Without a quorum that
// comes from the monitors' reports, since the log may be out of date.
func (d *deciderShell) addUnagreed(s *api.SubjectState) {
	if s.Kind != recovery.AboutProcess {
		return
	}
	if seen := d.core.Status(apptree.Name(s.Name)).Status.Processes[0]; seen.State != s.State {
		s.State, s.Reason, s.Since = seen.State, seen.Reason, time.Time{}
	}
}

// addUnmadeChecks adds a status's warnings of checks that cannot be made. Those are not in the log.
func (d *deciderShell) addUnmadeChecks(answer *api.Why) {
	if answer.Kind != recovery.AboutProcess {
		return
	}
	for _, warning := range d.core.Status(apptree.Name(answer.Name)).Status.Warnings {
		if strings.HasPrefix(warning, answer.Name+": ") {
			answer.Warnings = append(answer.Warnings, warning)
		}
	}
}

// plan copies the state in the loop, and does the slow work outside it.
func (d *deciderShell) plan(op api.Op, suppose api.Supposition) api.Response {
	if op != api.OpPlanFile && suppose.Source != "" {
		return failure(api.Forbidden, "a plan for a new definition needs the request %q", api.OpPlanFile)
	}
	defer d.plans.waiting.Add(-1)
	if d.plans.waiting.Add(1) > maxWaitingPlans {
		return failure(api.Refused, "%d plans are being worked out already; try again shortly", maxWaitingPlans)
	}
	ctx, cancel := context.WithTimeout(d.ctx, planLimit)
	defer cancel()
	d.plans.turn.Lock()
	defer d.plans.turn.Unlock()

	var snapshot plan.Snapshot
	var founded, quorum bool
	d.call(func() {
		if planner := d.core.Planner(); planner != nil {
			founded = true
			quorum, _ = d.core.Quorum()
			snapshot = plan.Take(planner, planner.TimeAt(time.Now().UnixNano()))
		}
	})
	if !founded {
		return notFounded()
	}
	answer, err := plan.Live(ctx, snapshot, suppose)
	if err != nil {
		return failureOf(err)
	}
	if answer.Quorum = quorum; !quorum {
		answer.Notes = slices.Insert(answer.Notes, 0, "Warning: "+noQuorumToAct+".")
	}
	return api.Response{Plan: answer}
}
