package process

import (
	"context"
	"errors"
	"os"
	"time"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/driver"
	"coppice/internal/run/environment"
	"coppice/internal/run/gate"
	"coppice/internal/run/handoff"
	"coppice/internal/run/launch"
	"coppice/internal/run/output"
	"coppice/internal/run/retry"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/shortage"
)

// Start runs a new job in the background. attempt is one try: it calls Fork and Hold,
// and gives a name service the patience to say who the job runs as. It is repeated for
// as long as its Ending has a Lack.
func (j *Job) Start(steps Steps, attempt func(patience time.Duration) Ending) driver.Job {
	return j.run(steps, func() Ending {
		var pause retry.Pause
		limits := backoff.Doubling{First: environment.FirstPatience, Max: environment.LongestPatience}
		for patience := limits.First; ; patience = limits.Next(patience) {
			end := attempt(patience)
			if end.Lack == "" {
				return end
			}
			j.abandonGate()
			// Wait with rehearsals until the host has room. Unlike a real try, one costs the
			// monitor no record, and if it dies it leaves nothing in the job's log.
			stopping := j.Orders.Stopping()
			for lack := end.Lack; lack != ""; lack = shortage.Behind(j.host.Helpers.Rehearse(stopping, j.ID.Name, gate.Plan{Dir: "/"}, nil)) {
				if j.Events.StartLacks(lack); !pause.Wait(stopping) {
					return Ending{Detail: detail.StoppedEarly}
				}
			}
		}
	})
}

// NotForked is the ending of an attempt that has failed before Hold.
func NotForked(err error) Ending {
	if errors.Is(err, context.Canceled) {
		return Ending{Detail: detail.StoppedEarly}
	}
	return Ending{Detail: "could not start: " + err.Error(), Unstarted: true, Lack: shortage.Behind(err)}
}

// OutputLog returns the writer of the job's log. Any goroutine may call it.
func (j *Job) OutputLog() *output.Log { return j.host.LogOf(j.Spec) }

// Fork forks the job's gate. The kind may add to its Handle before Hold.
func (j *Job) Fork(fork gate.Fork) (launch.Forked, error) {
	fork.Label = j.ID.String()
	return j.host.Queue.Fork(j.Orders.Stopping(), j.Marker, fork, j.OutputLog, j.Log)
}

// Hold emits Prepared for a gate that is to run as user, and waits for the monitor's
// order. After a Release it returns the result of released, and else ends the gate.
func (j *Job) Hold(f launch.Forked, user *gate.Credentials, released func() Ending) Ending {
	f.HandOver(user)
	j.stream = f.Stream
	defer f.Gate.Close()
	defer context.AfterFunc(j.Closing, f.Gate.Close)()
	// An exec that hangs on a disk never answers, and may outlast the kill.
	defer context.AfterFunc(j.Orders.Killed(), f.Gate.Close)()
	j.own(f.Handle, f.Main)
	j.Handoff.Update(func(s *handoff.State) { s.Unreleased = true })
	j.Events.Emit(job.Event{What: job.Prepared, Handle: f.Handle})
	j.tally = shortage.Count()

	if !j.awaitRelease() {
		return j.endUnreleased()
	}
	j.Began = time.Now()
	return released()
}

// own makes the job's processes known. From then on a Kill reaches them.
func (j *Job) own(h job.Handle, main *detector.Process) {
	j.Processes.set(h, main)
	j.Stopper.arm(j.Orders.Killed(), j.Events.Tell)
}

// awaitRelease reports whether the gate is to be released. If a shortage ends the gate it
// still waits for the Release, which would otherwise let the next gate run before the
// monitor has stored its handle.
func (j *Job) awaitRelease() bool {
	ctx, cancel := context.WithCancel(j.Orders.Stopping())
	gone := make(chan struct{})
	go func() {
		defer close(gone)
		exit, err := j.Processes.Main().Wait(ctx) // endUnreleased asks again
		if err == nil && launch.LackBehindGate(exit, j.stream, j.tally) != "" {
			<-ctx.Done()
		}
	}()
	released := false
	select {
	case <-j.Orders.releases():
		released = true
	case <-gone:
	}
	cancel()
	<-gone
	select {
	case <-j.Orders.releases():
		released = true
	default:
	}
	return released && j.Orders.Killed().Err() == nil
}

// endUnreleased ends a gate that was never released, even while the runner closes.
func (j *Job) endUnreleased() Ending {
	ordered := j.Orders.ToStop()
	j.Orders.kill()
	var exit detector.Exit
	j.Attend(func() { exit, _ = j.Processes.Main().Wait(context.Background()) }) // finish verifies the end
	if j.Closing.Err() != nil {
		j.retire()
	}
	if ordered {
		return Ending{Detail: detail.StoppedEarly}
	}
	return Ending{Detail: exit.String() + " before it started" + j.Evidence(), Unmade: true}
}

// abandonGate clears up after a gate that has died, if there was one. The next has
// the same marker and cgroup, so a guard that knows only this one still finds it.
func (j *Job) abandonGate() {
	if j.stream != nil {
		j.stream.Close()
		j.stream = nil
		_ = os.Remove(j.host.Folder.FIFO(j.Marker)) // if it stays, the next gate's output is lost with a warning
	}
	if j.Processes.known() {
		j.Stopper.disarm()
		j.Processes.forget()
		j.host.Forker.RemoveCgroup(j.Processes.Handle())
	}
}

// Release lets the job's own code run, and returns once its exec has succeeded.
func (j *Job) Release(g *gate.Gate, plan gate.Plan) error {
	j.Handoff.Update(func(s *handoff.State) { s.Unreleased = false })
	err := g.Release(j.host.Forker.Mark(plan, j.Marker))
	if err == nil {
		j.Events.StartLacks("")
	} else if !errors.Is(err, os.ErrClosed) {
		j.Handoff.Update(func(s *handoff.State) { s.Unreleased = true })
	}
	return err
}

// NotReleased is the ending of a job whose Release of this plan has failed.
func (j *Job) NotReleased(g *gate.Gate, plan gate.Plan, err error) Ending {
	g.Close()
	if exit := j.AttendExit(); errors.Is(err, gate.ErrDied) || errors.Is(err, os.ErrClosed) {
		return j.GateDied(exit, " before its command could start")
	}
	return Ending{Detail: "could not start: " + err.Error(), Unstarted: true, Lack: launch.LackAtExec(plan, err)}
}
