// Package process is the life of a job that Coppice forks itself, as far as that is the
// same for every kind: the fork and the release, adoption, stopping and clearing up.
//
// One goroutine at a time emits a job's events, so they have an order, and Empty is
// emitted only when no process of the job is left. A Kill is carried out beside that
// goroutine, so nothing can hold it up. The drivers of commands, OCF resources and
// addresses each wrap a Job, and give it the Steps in which they differ.
package process

import (
	"context"
	"errors"
	"os"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/driver"
	"coppice/internal/run/environment"
	"coppice/internal/run/handoff"
	"coppice/internal/run/host"
	"coppice/internal/run/output"
	"coppice/internal/run/probe"
	"coppice/internal/run/retry"
	"coppice/internal/run/unobserved"
	"coppice/internal/run/usage"
	"coppice/internal/sys/poll"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

// Job wires together the parts of one job. Its methods are for the job's own goroutine,
// which is the one that calls the Steps, unless they say otherwise.
type Job struct {
	ID job.ID
	// Spec is the definition at the start. Orders.Latest has the amended one.
	Spec   *apptree.Process
	Marker string
	Log    *zap.Logger
	// Closing ends when the runner closes.
	Closing context.Context
	Adopted bool
	// Began is the time of the release.
	Began time.Time

	Orders      *Orders
	Events      *Events
	Processes   *Processes
	Stopper     *Stopper
	Environment *environment.Job
	Handoff     *handoff.Record
	Unobserved  *unobserved.Causes
	Readiness   *probe.Readiness
	Gauge       *usage.Gauge

	host  *host.Host
	steps Steps
	done  func()
	// stream is nil while the job has no output, or if that is lost.
	stream *output.Stream
	// tally has the host's counts of shortages from before the release.
	tally   shortage.Tally
	retired bool
}

// Steps is what a kind does at the points where kinds differ.
type Steps struct {
	// AskToStop carries out a Terminate. It must not wait for the job.
	AskToStop func()
	// Remains reports whether the job has left anything but processes that must be ended.
	Remains func() bool
	// ClearUp follows Exited, if anything is left. It returns when nothing is, which
	// takes a call of AwaitEmpty, or when the runner closes.
	ClearUp func()

	// The rest may be nil.

	// RemoveFiles is called before Empty, when nothing of the job is left.
	RemoveFiles func()
	// Close closes the kind's descriptors. It may be repeated.
	Close func()
	// ExpectRestart is called just before Empty, if the same Spec is likely to be started again.
	ExpectRestart func()
}

// Ending is how a job's main process has ended, or why there was none.
type Ending struct {
	// These go into the job.Exited event.
	OK                bool
	Detail            string
	Fault             job.Fault
	Unmade, Unstarted bool
	// Crashed says that the job ran, and failed.
	Crashed bool
	// Lack is set if the host has refused the start something, and none of the job has
	// run. The start is then tried again.
	Lack shortage.Lack

	// Await is set, in place of all the above, while the job still runs. It returns the real
	// ending. It is called on a new goroutine, whose stack is half the size that the start
	// has grown the first one to.
	Await func() Ending
	// Quiet goes with Await, if nothing but the end of the main process needs its attention.
	// It is then called only once that has happened, which saves a goroutine meanwhile.
	Quiet bool
}

// New returns a job that does nothing until Start or Adopt.
func New(h *host.Host, a driver.Assignment, marker string) *Job {
	closing, log := h.Work.Context(), h.Config.Log.WithLazy(zap.Stringer("job", a.ID))
	j := &Job{
		ID: a.ID, Spec: a.Spec, Marker: marker, Log: log, Closing: closing, host: h, done: a.Done,
		Orders:      newOrders(closing, a.Spec),
		Environment: h.Environments.Track(a.ID, a.Spec),
		Handoff:     h.Handoffs.Record(marker, log),
		Unobserved:  unobserved.New(a.ID, h.Emit),
	}
	j.Events = newEvents(closing, a.ID, a.Spec, j.Handoff, h.Emit)
	j.Processes = newProcesses(closing, log, j.Unobserved)
	j.Stopper = newStopper(j.Processes, h.StopReserve.MakeRoom, log)
	say := func(ctx context.Context, remark string) {
		j.Events.Tell(ctx, job.Event{What: job.Said, Detail: remark})
	}
	j.Readiness = h.Probes.Readiness(probe.Target{ID: a.ID, Spec: a.Spec, HostAddress: a.HostAddress}, probe.Owner{Members: j.Processes.Members, Say: say}, j.Unobserved)
	j.Gauge = usage.NewGauge(usage.Job{Spec: j.Orders.Latest, Members: j.Processes.Members, Unobserved: j.Unobserved, Exceeded: j.exceeded})
	h.Queue.CountJobs(1)
	return j
}

// exceeded lets a job that is stopping use what it likes.
func (j *Job) exceeded(ctx context.Context, complaint string) bool {
	if j.Orders.ToStop() {
		return false
	}
	j.Events.Tell(ctx, job.Event{What: job.Hung, Detail: complaint})
	return true
}

// run takes the job from its first step to its last event, in the background.
func (j *Job) run(steps Steps, first func() Ending) driver.Job {
	j.steps = steps
	j.host.Work.Go(func() {
		end := first()
		j.host.Work.Go(func() {
			if end.Quiet {
				j.attendQuietly()
			}
			j.conclude(end)
		})
	})
	return j.Orders
}

// Attend runs slow on another goroutine. Until it returns, Attend emits the events that
// other goroutines Tell, and carries out Terminate and Amend.
func (j *Job) Attend(slow func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		slow()
	}()
	j.attendUntil(done)
}

// attendQuietly is Attend without a second goroutine, for the wait in which a job
// spends its life. It may return before the main process has ended.
func (j *Job) attendQuietly() {
	ctx, wake := context.WithCancel(j.Closing)
	defer wake()
	pidfd, _ := j.Processes.Main().SyscallConn() // it cannot fail
	if cancel, err := poll.Park(pidfd, wake); err == nil {
		defer cancel()
		j.attendUntil(ctx.Done())
	}
}

func (j *Job) attendUntil(done <-chan struct{}) {
	for {
		select {
		case event := <-j.Events.told():
			j.Events.Emit(event)
		case <-j.Orders.terminations():
			j.askToStop()
		case <-j.Orders.amendments():
			j.Gauge.Amended()
		case <-done:
			select {
			case <-j.Orders.terminations():
				j.askToStop()
			default:
			}
			return
		}
	}
}

func (j *Job) askToStop() {
	j.host.StopReserve.MakeRoom()
	j.steps.AskToStop()
}

// SendStopSignal sends `stop_signal` to the processes that `stop_scope` names. If the main
// process is gone, nothing is left to pass the signal on, so all get it. Any goroutine may call it.
func (j *Job) SendStopSignal() {
	spec := j.Orders.Latest()
	sig := unix.SignalNum("SIG" + spec.StopSignal)
	if sig == 0 {
		sig = unix.SIGTERM
	}
	if spec.StopMainOnly {
		// The shell gets it first, so that it does not go on to its next command.
		if programs := j.belowShell(); j.Stopper.signalMain(sig) {
			signalEach(programs, sig)
			return
		}
	}
	j.Stopper.Signal(sig)
}

// AnnounceReady emits Ready once the wait is over, or at once if that is nil. running
// ends with the job's main process or resource.
func (j *Job) AnnounceReady(running context.Context, awaitReady probe.Wait) {
	if awaitReady == nil {
		j.Events.Emit(job.Event{What: job.Ready})
	} else if !j.Spec.Oneshot {
		go func() {
			if awaitReady(running) {
				j.Events.Tell(running, job.Event{What: job.Ready})
			}
		}()
	}
}

// AwaitExit waits for the main process to end, or the runner to close. Call it within Attend.
func (j *Job) AwaitExit() detector.Exit {
	exit := j.Processes.awaitMain()
	if spec := j.Orders.Latest(); !exit.Known && (spec.Oneshot || spec.Restart != apptree.RestartAlways) {
		// Here the exit status decides on a restart, so it is worth another try.
		exit = j.Processes.rereadExit(j.Orders.Stopping())
	}
	return exit
}

// AttendExit is AwaitExit within Attend.
func (j *Job) AttendExit() (exit detector.Exit) {
	j.Attend(func() { exit = j.AwaitExit() })
	return exit
}

// AwaitEmpty attends until no process of the job is left. It returns false if the runner closes first.
func (j *Job) AwaitEmpty() (empty bool) {
	j.Attend(func() { empty = j.Processes.awaitEmpty() })
	return empty
}

// Follow makes another member the main process, and reports whether it could.
func (j *Job) Follow(id detector.Identity) bool {
	moved := j.Processes.follow(id)
	if moved {
		j.Events.Emit(job.Event{What: job.Moved, Handle: j.Processes.Handle()})
	}
	return moved
}

// SetAgent changes what the job's Handle says of its agent.
func (j *Job) SetAgent(agent job.Agent) {
	if j.Processes.handle.Agent != agent {
		j.Processes.handle.Agent = agent
		j.Events.Emit(job.Event{What: job.Moved, Handle: j.Processes.Handle()})
	}
}

// DropMain says that the job goes on without a main process.
func (j *Job) DropMain() {
	if j.Processes.dropMain() {
		j.Events.Emit(job.Event{What: job.Moved, Handle: j.Processes.Handle()})
	}
}

func (j *Job) conclude(end Ending) {
	defer j.letGo()
	if end.Await != nil {
		end = end.Await()
	}
	if j.Closing.Err() == nil {
		j.finish(j.blameHost(end))
	}
}

func (j *Job) finish(end Ending) {
	exited := job.Event{What: job.Exited, OK: end.OK, Detail: detail.Sentence(end.Detail), Fault: end.Fault, Unmade: end.Unmade, Unstarted: end.Unstarted}
	// If nothing is left, Exited waits for the files to go, so that Empty can follow at once.
	if !j.Processes.known() || !j.steps.Remains() && j.Processes.Empty() {
		j.retire()
		j.Events.Emit(exited)
	} else {
		j.Events.Emit(exited)
		j.host.StopReserve.MakeRoom()
		if j.steps.ClearUp(); j.Closing.Err() != nil {
			return
		}
		j.retire()
	}
	j.host.StopReserve.Refill()
	if end.Unmade && !j.Adopted {
		// The planner does not back off from a failure that costs no budget.
		wait.Sleep(j.Closing, retry.LongestPause)
	} else if end.Crashed && !j.Orders.ToStop() || j.Orders.restartFollows() {
		callIfSet(j.steps.ExpectRestart)
	}
	j.Events.Emit(job.Event{What: job.Empty})
}

// retire clears up after a job of which nothing is left.
func (j *Job) retire() {
	// Reap only now: while the zombie exists, the kernel cannot give its session id to another process.
	j.Processes.reapMain()
	callIfSet(j.steps.RemoveFiles)
	j.closeFiles()
	if j.Processes.known() {
		j.host.Forker.RemoveCgroup(j.Processes.Handle())
	}
	j.retired = true
	j.Environment.Forget()
	j.host.Queue.CountJobs(-1)
	j.done()
}

func (j *Job) closeFiles() {
	if j.stream != nil {
		j.stream.Close()
		j.stream = nil
	}
	callIfSet(j.steps.Close)
	j.Processes.closeMain()
}

// letGo comes after the last event, so a slow disk delays none.
func (j *Job) letGo() {
	j.Orders.stop()
	j.Stopper.disarm()
	j.closeFiles()
	if j.retired && j.Marker != "" {
		j.Handoff.Update(func(s *handoff.State) { *s = handoff.State{} })
		if err := os.Remove(j.host.Folder.FIFO(j.Marker)); err != nil && !errors.Is(err, os.ErrNotExist) {
			j.Log.Warn("cannot remove the job's FIFO", zap.Error(err))
		}
	}
}

func callIfSet(step func()) {
	if step != nil {
		step()
	}
}
