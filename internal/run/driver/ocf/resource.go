package ocf

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/filestamp"
	"coppice/internal/run/gate"
	"coppice/internal/run/handoff"
	"coppice/internal/run/host"
	"coppice/internal/run/launch"
	"coppice/internal/run/probe"
	"coppice/internal/run/process"
	"coppice/internal/run/retry"
	"coppice/internal/run/unobserved"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

const asking unobserved.Problem = "its agent cannot be asked"

// metaDataGrace is how long an adopted resource waits for its meta-data before it goes on without.
const metaDataGrace = time.Second

// resource is one job. It belongs to the job's goroutine.
type resource struct {
	host     *host.Host
	notes    notes
	job      *process.Job
	timeouts *timeouts
	orders   *orders
	// active says that the resource may be running, and so needs its agent's stop.
	active bool
	// startRan is false for a resource that was found running.
	startRan bool
}

func (r *resource) steps() process.Steps {
	return process.Steps{
		AskToStop: func() {
			// An active resource is stopped by its agent, once the job's goroutine sees the order.
			if !r.active {
				r.job.SendStopSignal()
			}
		},
		Remains: func() bool { return r.active },
		ClearUp: r.clearUp, RemoveFiles: r.removeNote,
	}
}

func (r *resource) agent() job.Agent { return r.job.Processes.Handle().Agent }

// prerequisites is what a start needs from disks and name services.
type prerequisites struct {
	// plan runs the agent, but lacks an action.
	plan           gate.Plan
	agent          job.Agent
	freshReadyFile filestamp.Fresh
}

// lookUp can hang on a disk, and so runs beside the job's goroutine.
func (r *resource) lookUp(patience time.Duration) (p prerequisites, err error) {
	j := r.job
	if p.plan, err = j.Environment.Plan(j.Orders.Stopping(), patience, nil); err != nil {
		return p, err
	}
	p.plan.Command = []string{j.Spec.Agent.Path()}
	if r.timeouts.ask(p.plan); j.Spec.Suggested != 0 {
		// This counts against the start's timeout.
		r.timeouts.await(j.Orders.Stopping(), j.Spec.StartTimeout/4)
	}
	if p.agent, err = seal(p.plan, r.timeouts.stop(0)); err != nil {
		return p, err
	}
	if folder := ScratchFolder(j.Spec.Agent); folder != "" {
		_ = os.Mkdir(folder, 0o755|os.ModeSticky) // systemd may have made it, and not every agent needs it
	}
	p.freshReadyFile = j.Readiness.FreshFromNow()
	return p, nil
}

func (r *resource) attempt(patience time.Duration) process.Ending {
	j := r.job
	r.active, r.startRan = false, false
	p, err := retry.Interruptible(j.Orders.Stopping(), func() (prerequisites, error) { return r.lookUp(patience) }, nil)
	if err != nil {
		return process.NotForked(err)
	}
	f, err := j.Fork(gate.Fork{})
	if err != nil {
		return process.NotForked(err)
	}
	f.Handle.Agent = p.agent
	return j.Hold(f, p.plan.User, func() process.Ending { return r.run(f.Gate, p) })
}

// run takes a released job to its failure, or through its stop.
func (r *resource) run(g *gate.Gate, p prerequisites) process.Ending {
	j := r.job
	j.Events.Emit(job.Event{What: job.Started})
	found, err := r.bringUp(g, p.plan)
	g.Close()
	exit := j.AttendExit()
	switch {
	case j.Orders.ToStop():
		return r.stopOnOrder()
	case errors.Is(err, gate.ErrDied):
		return j.GateDied(exit, " before its agent could start")
	case err != nil:
		return process.Ending{Detail: "could not start: " + explain(err).Error(), Fault: job.NotHere, Lack: launch.LackAtExec(p.plan, err)}
	case !found.code.Running():
		return found.failure()
	}
	j.Events.StartLacks("")
	if !r.startRan {
		p.freshReadyFile = filestamp.Any
		j.Readiness.Listeners.ForgetEarlier()
	}
	return r.watch(found, j.Readiness.Wait(j.Began, p.freshReadyFile))
}

// bringUp probes the resource, stops it if it is broken, and starts it. The
// answer has a running code if the resource is up.
func (r *resource) bringUp(g *gate.Gate, plan gate.Plan) (answer, error) {
	j, stopping, h := r.job, r.job.Orders.Stopping(), r.job.Processes.Handle()
	if err := r.insistOn(func() error { return r.host.Helpers.Rehearse(stopping, j.ID.Name, plan, plan.Command) }); err != nil {
		return answer{}, err
	}
	if err := r.insistOn(func() error { return r.notes.write(h) }); err != nil {
		j.Log.Warn("if the monitor's store is lost, this resource will have to be stopped by hand", zap.Error(err))
	}
	r.allowFor(r.timeouts.monitor())
	found := r.insist(func() answer { return r.monitor(0) })
	// Until the probe says otherwise, the resource may be active. But a host that cannot
	// call the agent has started nothing, and the job could never move if it needed a stop there.
	r.active = shortage.Behind(found.unmade) == ""
	switch {
	case found.code.Running(), j.Orders.ToStop():
		return found, nil
	case found.code.Fault() != job.Soft:
		r.active = false
		return found, nil
	case found.code != NotRunning:
		stop := Call{Action: Stop, Timeout: h.Agent.StopTimeout}
		r.allowFor(stop.Timeout)
		if stopped := r.insist(func() answer { return r.call(stopping, stop) }); stopped.code != Success {
			return answer{code: Failed, detail: stopped.detail}, nil
		}
	}
	r.active = false
	if j.Orders.ToStop() {
		return answer{}, nil
	}
	r.active, r.startRan = true, true
	start := Call{Action: Start, Timeout: cmp.Or(r.timeouts.suggested(apptree.TimeoutOfStart, Start), j.Spec.StartTimeout)}
	r.allowFor(start.Timeout)
	if err := j.Release(g, planOfCall(plan, start)); err != nil {
		return answer{}, err
	}
	started := answerOf(Start, r.awaitStart(), j.Evidence())
	if started.code != Success && !started.code.IsDegraded() {
		started = asFailure(started)
	}
	return started, nil
}

// allowFor keeps the monitor from giving up on the start during a call that may take that
// long. A `start_timeout` that the file spells out stays the limit for all calls together.
func (r *resource) allowFor(call time.Duration) {
	const slack = 5 * time.Second
	if r.timeouts.suggested(apptree.TimeoutOfStart, Start) != 0 {
		r.job.Events.Emit(job.Event{What: job.Extended, Period: call + r.job.Spec.Ready.Delay + slack})
	}
}

// asFailure keeps a failed start from passing for a running resource by its code.
func asFailure(a answer) answer {
	if a.code.Running() {
		a.code = Failed
	}
	return a
}

// insist repeats a step of the start for as long as the host lacks something for it.
func (r *resource) insist(step func() answer) answer {
	j := r.job
	for pause := (retry.Pause{}); ; {
		a := step()
		lack := shortage.Behind(a.unmade)
		if lack == "" {
			return a
		}
		j.Events.StartLacks(lack)
		if j.Attend(func() { pause.Wait(j.Orders.Stopping()) }); j.Orders.ToStop() {
			return a
		}
	}
}

// insistOn is insist for a step that is no call of the agent, and that can hang on a disk.
func (r *resource) insistOn(step func() error) error {
	return r.insist(func() answer {
		_, err := retry.Interruptible(r.job.Orders.Stopping(), func() (bool, error) { return true, step() }, nil)
		return answer{unmade: err}
	}).unmade
}

// awaitStart waits for the agent's start, which an order to stop interrupts.
func (r *resource) awaitStart() detector.Exit {
	j := r.job
	defer context.AfterFunc(j.Orders.Stopping(), func() {
		if j.Closing.Err() == nil {
			j.SendStopSignal()
		}
	})()
	if limit := r.timeouts.suggested(apptree.TimeoutOfStart, Start); limit != 0 {
		starting, ended := context.WithCancel(j.Orders.Stopping())
		defer ended()
		go func() {
			if wait.Sleep(starting, limit) {
				j.Events.Tell(starting, job.Event{What: job.Hung, Detail: fmt.Sprintf(
					"its agent's start timed out after the %s that its meta-data suggests; set start_timeout to allow more", limit)})
			}
		}()
	}
	return j.AttendExit()
}

// call runs an action other than start.
func (r *resource) call(ctx context.Context, call Call) (a answer) {
	j := r.job
	helper := launch.Helper{Label: j.ID.String(), Secrets: j.Environment.Secrets(), ReadOnly: call.Action == Monitor || call.Action == Validate}
	if call.Action == Stop || call.Action == Reload {
		helper.Log = j.OutputLog()
	}
	plan, err := unseal(r.agent())
	if err != nil {
		return notCalled(call.Action, err)
	}
	j.Attend(func() { a = callAgent(ctx, r.host.Helpers, plan, call, helper) })
	return a
}

// monitor calls the monitor action. With every at 0 that is a probe, in OCF's words.
func (r *resource) monitor(every time.Duration) answer {
	orders := r.job.Orders
	call := Call{Action: Monitor, Timeout: r.timeouts.monitor(), Every: every}
	began := time.Now()
	a := r.call(orders.Stopping(), call)
	if !a.code.Running() && time.Since(began) > call.Timeout+probe.Stall && !orders.ToStop() {
		a = r.call(orders.Stopping(), call)
	}
	return a
}

// observe repeats monitor until the agent could be asked, or the job is to stop.
func (r *resource) observe(every time.Duration) answer {
	j, stopping := r.job, r.job.Orders.Stopping()
	for pause := (retry.Pause{}); ; {
		a := r.monitor(every)
		if a.unmade == nil && !a.code.Running() && !j.Orders.ToStop() {
			// An agent that could not fork may fail without saying why.
			if lack := shortage.OfRoom(stopping); lack != "" {
				a.unmade = lack
			}
		}
		if a.unmade == nil {
			j.Unobserved.Set(stopping, asking, "")
			return a
		}
		j.Unobserved.Set(stopping, asking, explain(a.unmade).Error())
		if j.Attend(func() { pause.Wait(stopping) }); j.Orders.ToStop() {
			return a
		}
	}
}

// resume goes on with an adopted job. It asks the agent, since the resource need have no process.
func (r *resource) resume(adoption process.Found, wasReady bool) process.Ending {
	j := r.job
	r.active = true
	if plan, err := unseal(r.agent()); err == nil {
		r.timeouts.ask(plan)
	}
	if adoption.EarlierBoot {
		// Some resources, such as a cloud's address, outlast a boot.
		r.active = r.monitor(0).code != NotRunning
		return process.Ending{Detail: detail.HostRestarted}
	}
	wasReady = wasReady || j.Handoff.State().Ready
	if wasReady && j.Processes.Handle().Main.PID == 0 {
		j.Events.Emit(job.Event{What: job.Ready})
	} else {
		j.Events.Emit(job.Event{What: job.Started})
	}
	// The earlier monitor may be of a release that read no meta-data.
	j.Attend(func() { r.timeouts.await(j.Orders.Stopping(), metaDataGrace) })
	r.updateStopTimeout()
	if j.Processes.Main() != nil {
		r.allowFor(r.timeouts.suggested(apptree.TimeoutOfStart, Start))
		r.awaitStart() // the probe says what came of it
	}
	found := r.observe(0)
	switch {
	case j.Orders.ToStop():
		return r.stopOnOrder()
	case !found.code.Running() && j.Handoff.State().Unreleased:
		r.active = found.code != NotRunning
		return process.NeverReleased()
	case !found.code.Running():
		return found.failure()
	case wasReady:
		return r.watch(found, nil)
	}
	return r.watch(found, j.Readiness.Wait(j.Began, filestamp.Since(j.Began)))
}

// watch monitors a resource that is up, until it fails or has been stopped.
func (r *resource) watch(found answer, awaitReady probe.Wait) process.Ending {
	j := r.job
	running, cancel := context.WithCancel(j.Closing)
	defer cancel()
	j.Handoff.Update(func(s *handoff.State) { s.Unreleased = false })
	j.DropMain()
	j.Gauge.Start(running)
	j.AnnounceReady(running, awaitReady)
	r.warnIfInvalid()
	for degraded := false; found.code.Running(); {
		r.updateStopTimeout()
		if found.code.IsDegraded() != degraded {
			degraded = !degraded
			said := job.Event{What: job.Said}
			if degraded {
				said.Detail = detail.Sentence(found.detail)
			}
			j.Events.Emit(said)
		}
		every := max(j.Orders.Latest().Agent.MonitorEvery, time.Millisecond)
		r.rest(every)
		if !j.Orders.ToStop() {
			found = r.observe(every)
		}
		if j.Orders.ToStop() {
			return r.stopOnOrder()
		}
	}
	return found.failure()
}

// warnIfInvalid calls validate-all once the resource is up, and so has all that it needs.
func (r *resource) warnIfInvalid() {
	orders := r.job.Orders
	if orders.ToStop() {
		return
	}
	call := Call{Action: Validate, Timeout: min(validateLimit, r.timeouts.monitor())}
	if warning := r.call(orders.Stopping(), call).warning(); warning != "" && !orders.ToStop() {
		r.job.Events.Emit(job.Event{What: job.Warned, Detail: detail.Sentence("it runs, but " + warning)})
	}
}

// updateStopTimeout puts the present timeout into the handle. From there the monitor, the
// guard and the deciders take it.
func (r *resource) updateStopTimeout() {
	agent := r.agent()
	agent.StopTimeout = r.timeouts.stop(agent.StopTimeout)
	r.job.SetAgent(agent)
}

func (r *resource) stopOnOrder() process.Ending {
	if !r.active {
		return process.Ending{Detail: detail.StoppedEarly}
	}
	r.stop()
	return process.Ending{OK: true, Detail: "was stopped by its agent" + r.job.Unreadiness()}
}

// stop returns when the agent's stop has succeeded, or when the runner closes.
func (r *resource) stop() {
	j := r.job
	pauses := backoff.Doubling{First: 100 * time.Millisecond, Max: 30 * time.Second}
	longer := backoff.Doubling{Max: time.Hour}
	if j.Adopted && j.Orders.Latest().Suggested.Has(apptree.TimeoutOfStop) {
		j.Attend(func() { r.timeouts.await(j.Orders.Killed(), metaDataGrace) })
	}
	r.updateStopTimeout()
	timeout := r.agent().StopTimeout
	obstacle := "its agent's stop has not returned yet"
	for pause := pauses.First; j.Closing.Err() == nil; pause = pauses.Next(pause) {
		j.Stopper.SetObstacle(obstacle)
		began := time.Now()
		r.host.StopReserve.MakeRoom()
		stopped := r.call(j.Closing, Call{Action: Stop, Timeout: timeout})
		if j.Closing.Err() != nil {
			return
		}
		if stopped.code == Success {
			r.active = false
			j.Stopper.SetObstacle("")
			j.SendStopSignal() // for the processes that the agent has overlooked
			return
		}
		earlier := obstacle
		obstacle = detail.Sentence(fmt.Sprintf("%s; it is tried again", stopped.detail))
		j.Stopper.SetObstacle(obstacle)
		if shortage.Behind(stopped.unmade) != "" {
			// The stop could not be tried. That is no StopFailed, which could have the host fenced.
			pause = min(pause, retry.LongestPause)
		} else if obstacle != earlier {
			j.Events.Emit(job.Event{What: job.StopFailed, Detail: obstacle})
		}
		if time.Since(began) >= timeout {
			// A stop that is merely slow should get through in the end.
			timeout = max(timeout, longer.Next(timeout))
		}
		j.Attend(func() { wait.Sleep(j.Closing, pause) })
	}
}

func (r *resource) clearUp() {
	if r.active {
		// A resource that has failed waits for the order to stop, so that what needs it stops first.
		r.job.Attend(func() { <-r.job.Orders.Stopping().Done() })
		r.stop()
	}
	r.job.AwaitEmpty()
}

// removeNote comes before Empty, or a search for leftovers could stop the resource's next start.
func (r *resource) removeNote() {
	if h := r.job.Processes.Handle(); hasAgent(h) {
		_, _ = retry.Briefly(r.job.Closing, func() (bool, error) { return true, r.notes.remove(h.Marker) })
	}
}
