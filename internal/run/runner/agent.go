package runner

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/driver/ocf"
	"coppice/internal/run/gate"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

// The job of an OCF resource is its agent's start, and whatever that leaves
// running. The gate that becomes start is forked by Prepare, so a guard that has
// destroyed the job has also ended this monitor's one chance to start it.

func (t *task) hasAgent() bool { return t.handle.Agent.Plan != "" }

// call runs an action other than start, and passes on news meanwhile.
func (t *task) call(ctx context.Context, call ocf.Call) (a answer) {
	e := errand{label: t.id.String(), secrets: t.secrets(), check: call.Action == ocf.Monitor}
	if call.Action == ocf.Stop {
		e.log = t.logFile()
	}
	plan, err := unsealAgent(t.handle.Agent)
	if err != nil {
		return notCalled(call.Action, err)
	}
	t.attend(func() { a = t.r.callAgent(ctx, plan, call, e) })
	return a
}

// monitorResource is a probe, in OCF's words, if every is 0.
func (t *task) monitorResource(every time.Duration) answer {
	const withoutDefinition = 20 * time.Second
	call := ocf.Call{Action: ocf.Monitor, Timeout: t.latest.Load().Agent.MonitorTimeout, Every: every}
	if call.Timeout == 0 {
		call.Timeout = withoutDefinition
	}
	began := time.Now()
	a := t.call(t.stopping, call)
	if !a.code.Running() && time.Since(began) > call.Timeout+stall && t.stopping.Err() == nil {
		a = t.call(t.stopping, call)
	}
	return a
}

// observeResource asks the agent until it could be asked, or the job is to stop.
func (t *task) observeResource(every time.Duration) answer {
	for pause := (backoff{}); ; {
		a := t.monitorResource(every)
		if a.unmade == nil && !a.code.Running() && t.stopping.Err() == nil {
			// An agent that cannot fork need not say so.
			if lack := shortage.OfRoom(t.stopping); lack != "" {
				a.unmade = lack
			}
		}
		if a.unmade == nil {
			t.unobserved(t.stopping, byAgent, "")
			return a
		}
		t.unobserved(t.stopping, byAgent, explainAgent(t.spec, a.unmade).Error())
		if t.attend(func() { pause.wait(t.stopping) }); t.stopping.Err() != nil {
			return a
		}
	}
}

// insist repeats a step of the start for as long as the host lacks something for it.
func (t *task) insist(step func() answer) answer {
	for pause := (backoff{}); ; {
		a := step()
		lack := shortage.Behind(a.unmade)
		if lack == "" {
			return a
		}
		t.thwarted(lack)
		if t.attend(func() { pause.wait(t.stopping) }); t.stopping.Err() != nil {
			return a
		}
	}
}

// startResource takes a released job to its failure, or through its stop.
func (t *task) startResource(g *gate.Gate, p provisions) ending {
	t.emit(job.Event{What: job.Started})
	found, err := t.bringUp(g, p)
	g.Close()
	var exit detector.Exit
	t.attend(func() { exit = t.awaitExit() })
	switch {
	case t.stopping.Err() != nil:
		return t.stopOnOrder()
	case errors.Is(err, gate.ErrDied):
		return t.gateDied(exit, " before its agent could start")
	case err != nil:
		return ending{detail: "could not start: " + explainAgent(t.spec, err).Error(), fault: job.NotHere, lack: lackAtExec(p.plan, err)}
	case !found.code.Running():
		return found.failure()
	}
	t.thwarted("")
	return t.tendResource(found, t.readiness(func(now fileStamp) bool { return now != p.staleFile || !t.starterRan }))
}

// bringUp returns a running code if the resource is up.
func (t *task) bringUp(g *gate.Gate, p provisions) (answer, error) {
	rehearsed := t.insist(func() answer {
		_, err := interruptible(t.stopping, func() (bool, error) { return true, t.r.rehearse(t.stopping, t.id.Name, p.plan, p.plan.Command) }, func(bool) {})
		return answer{unmade: err}
	})
	if rehearsed.unmade != nil {
		return answer{}, rehearsed.unmade
	}
	h := t.handle
	noted := t.insist(func() answer {
		_, err := interruptible(t.stopping, func() (bool, error) { return true, t.r.noteResource(h) }, func(bool) {})
		return answer{unmade: err}
	})
	if noted.unmade != nil {
		t.log.Warn("if the monitor's store is lost, this resource will have to be stopped by hand", zap.Error(noted.unmade))
	}
	found := t.insist(func() answer { return t.monitorResource(0) })
	// Until the probe says otherwise, the resource may be active. But a host that
	// cannot call the agent has started nothing, and could never be left if it had to stop it.
	t.active = shortage.Behind(found.unmade) == ""
	switch {
	case found.code.Running(), t.stopping.Err() != nil:
		return found, nil
	case found.code.Fault() != job.Soft:
		t.active = false
		return found, nil
	case found.code != ocf.NotRunning:
		stop := ocf.Call{Action: ocf.Stop, Timeout: t.handle.Agent.StopTimeout}
		if stopped := t.insist(func() answer { return t.call(t.stopping, stop) }); stopped.code != ocf.Success {
			return answer{code: ocf.Failed, detail: stopped.detail}, nil
		}
	}
	t.active = false
	validate := ocf.Call{Action: ocf.Validate, Timeout: t.spec.Agent.MonitorTimeout}
	if checked := t.insist(func() answer { return t.call(t.stopping, validate) }); !checked.valid() {
		return asFailure(checked), nil
	}
	if t.stopping.Err() != nil {
		return answer{}, nil
	}
	t.active, t.starterRan = true, true
	if err := t.release(g, planOfCall(p.plan, ocf.Call{Action: ocf.Start, Timeout: t.spec.StartTimeout})); err != nil {
		return answer{}, err
	}
	started := answerOf(ocf.Start, t.awaitStarter(), t.evidence())
	if started.code != ocf.Success && !started.code.IsDegraded() {
		started = asFailure(started)
	}
	return started, nil
}

// asFailure is for the codes that are good news only from a monitor action.
func asFailure(a answer) answer {
	if a.code.Running() {
		a.code = ocf.Failed
	}
	return a
}

// awaitStarter waits for the agent's start, which an order to stop interrupts.
func (t *task) awaitStarter() (exit detector.Exit) {
	defer context.AfterFunc(t.stopping, func() {
		if t.r.ctx.Err() == nil {
			t.sendStopSignal()
		}
	})()
	t.attend(func() { exit = t.awaitExit() })
	return exit
}

// adoptResource asks the agent, since no process need stand for the resource.
func (t *task) adoptResource(wasReady bool) ending {
	t.active = true
	if wasReady && t.handle.Main.PID == 0 {
		t.emit(job.Event{What: job.Ready})
	} else {
		t.emit(job.Event{What: job.Started})
	}
	if t.main != nil {
		t.awaitStarter() // the probe says what came of it
	}
	found := t.observeResource(0)
	switch {
	case t.stopping.Err() != nil:
		return t.stopOnOrder()
	case !found.code.Running() && t.remembered().Held:
		t.active = found.code != ocf.NotRunning
		return neverReleased
	case !found.code.Running():
		return found.failure()
	case wasReady:
		return t.tendResource(found, nil)
	}
	return t.tendResource(found, t.readiness(t.writtenSinceStart))
}

// tendResource monitors a resource that is up.
func (t *task) tendResource(found answer, awaitReady func(context.Context) bool) ending {
	ctx, cancel := context.WithCancel(t.r.ctx)
	defer cancel()
	t.remember(func(m *memo) { m.Held = false })
	if h := t.handle.Main; h.PID != 0 {
		t.move(nil, detector.Identity{Boot: h.Boot, StartTicks: h.StartTicks})
	}
	t.running = ctx
	t.startGauge()
	t.announceReady(ctx, awaitReady)
	for degraded := false; found.code.Running(); {
		if found.code.IsDegraded() != degraded {
			degraded = !degraded
			said := job.Event{What: job.Said}
			if degraded {
				said.Detail = sentence(found.detail)
			}
			t.emit(said)
		}
		every := max(t.latest.Load().Agent.MonitorEvery, time.Millisecond)
		t.attend(func() { wait.Sleep(t.stopping, every) })
		if t.stopping.Err() == nil {
			found = t.observeResource(every)
		}
		if t.stopping.Err() != nil {
			return t.stopOnOrder()
		}
	}
	return found.failure()
}

func (t *task) stopOnOrder() ending {
	if !t.active {
		return ending{detail: stoppedEarly}
	}
	t.stopResource()
	return ending{ok: true, detail: "was stopped by its agent" + t.unreadiness()}
}

// stopResource returns when a stop has succeeded, or when the runner closes.
func (t *task) stopResource() {
	const longestPause, longestTimeout = 30 * time.Second, time.Hour
	timeout := max(t.handle.Agent.StopTimeout, t.latest.Load().StopTimeout)
	for pause := 100 * time.Millisecond; t.r.ctx.Err() == nil; pause = min(2*pause, longestPause) {
		t.obstacle.CompareAndSwap(nil, new("its agent's stop has not returned yet"))
		began := time.Now()
		t.r.makeRoomForStop()
		stopped := t.call(t.r.ctx, ocf.Call{Action: ocf.Stop, Timeout: timeout})
		if t.r.ctx.Err() != nil {
			return
		}
		if stopped.code == ocf.Success {
			t.active = false
			t.obstacle.Store(nil)
			t.sendStopSignal() // for what the agent has overlooked
			return
		}
		reason := sentence(fmt.Sprintf("%s; it is tried again", stopped.detail))
		earlier := t.obstacle.Swap(&reason)
		if shortage.Behind(stopped.unmade) != "" {
			// The stop has not failed, so it is no ground for a fence until its time is up.
			pause = min(pause, longestRetry)
		} else if *earlier != reason {
			t.emit(job.Event{What: job.StopFailed, Detail: reason})
		}
		if time.Since(began) >= timeout {
			// A stop that is merely slow should get through in the end.
			timeout = max(timeout, min(2*timeout, longestTimeout))
		}
		t.attend(func() { wait.Sleep(t.r.ctx, pause) })
	}
}
