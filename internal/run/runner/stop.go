package runner

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

const (
	// killPatience is how long a job may outlast a Kill before that is reported.
	killPatience = 3 * time.Second
	// searchPatience is how long a kill may look for descendants while their parent lives.
	searchPatience = 500 * time.Millisecond
)

// stopDescriptors is enough for a search, or for the fork of an agent's stop.
const stopDescriptors = 12

func (r *Runner) refillForStops() {
	if r.ctx.Err() == nil {
		_ = r.forStops.Fill(stopDescriptors) // a part is better than none
	}
}

// makeRoomForStop gives up the reserve if no two descriptors are free.
func (r *Runner) makeRoomForStop() {
	var ends [2]int
	if unix.Pipe2(ends[:], unix.O_CLOEXEC) != nil {
		r.forStops.Release()
		return
	}
	unix.Close(ends[0])
	unix.Close(ends[1])
}

// askToStop carries out a Terminate.
func (t *task) askToStop() {
	command := t.latest.Load().StopCommand
	t.r.makeRoomForStop()
	switch {
	case t.active: // its agent stops it
	case t.stopCommandDone != nil:
	case len(command) > 0 && t.running != nil && t.running.Err() == nil && !t.launching && !t.main.Ended():
		done, mainPID := make(chan struct{}), t.handle.Main.PID
		t.stopCommandDone = done
		go func() {
			defer close(done)
			t.runStopCommand(command, mainPID)
		}()
	default:
		t.sendStopSignal()
	}
}

func (t *task) sendStopSignal() {
	sig := unix.SignalNum("SIG" + t.latest.Load().StopSignal)
	if sig == 0 || t.handle.Address.IsValid() {
		sig = unix.SIGTERM
	}
	t.signal(sig)
}

func (t *task) signal(sig unix.Signal) {
	t.r.makeRoomForStop()
	err := t.members.Terminate(sig)
	if err != nil {
		t.log.Warn("cannot signal all of the job", zap.Error(err))
	}
	if shortage.Behind(err) != "" {
		signalHeld(t.reach.Load(), sig)
		signalHeld(t.reach.Load(), unix.SIGCONT)
	}
}

// signalHeld reaches a process and its group without the descriptors that a search takes.
func signalHeld(main *detector.Process, sig unix.Signal) {
	if main != nil && main.SignalGroup(sig) != nil {
		_ = main.Signal(sig) // it may be gone
	}
}

// runStopCommand falls back on the stop signal if the command fails. One that
// succeeds may have only asked for a gentle stop, which a signal would cut short.
func (t *task) runStopCommand(command []string, mainPID int) {
	ctx, cancel := context.WithCancel(t.r.ctx)
	defer cancel()
	defer context.AfterFunc(t.killed, cancel)()
	// A suspended process could not answer.
	t.signal(unix.SIGCONT)
	around, err := t.r.surroundingsOf(ctx, t.id, t.spec)
	if err == nil {
		plan := withVariables(t.r.plan(t.id, t.spec, around, nil), "MAINPID="+strconv.Itoa(mainPID))
		plan.Command = command
		exit, quote, runErr := t.r.runErrand(ctx, plan, errand{label: t.id.String() + " stop", secrets: around.secrets, log: t.logFile()})
		if err = runErr; err == nil && !exit.OK() {
			err = fmt.Errorf("%s%s", exit, quote)
		}
	}
	if err != nil && ctx.Err() == nil {
		t.log.Warn("the stop_command failed, so the job gets its stop signal", zap.String("cause", sentence(err.Error())))
		t.sendStopSignal()
	}
}

func (t *task) killAll(ctx context.Context) {
	t.r.makeRoomForStop()
	defer time.AfterFunc(searchPatience, func() { signalHeld(t.reach.Load(), unix.SIGKILL) }).Stop()
	for limit := 5 * time.Second; ; limit = min(2*limit, time.Hour) {
		round, cancel := context.WithTimeout(ctx, limit)
		err := t.members.Kill(round)
		cancel()
		if err == nil || ctx.Err() != nil {
			return
		}
		t.log.Warn("processes have outlived SIGKILL; look for hung I/O or a change of user", zap.Error(err))
	}
}

// reportSurvival speaks up if the job is not over soon after a Kill.
func (t *task) reportSurvival(ctx context.Context) {
	if !wait.Sleep(ctx, killPatience) {
		return
	}
	detail := "some of its processes have outlived SIGKILL; look for hung I/O or a change of user"
	if left, err := t.members.Members(); shortage.Behind(err) != "" {
		detail = string(shortage.Behind(err))
	} else if len(left) > 0 {
		detail = fmt.Sprintf("process %d has outlived SIGKILL; look for hung I/O or a change of user", left[0].PID)
	} else if obstacle := t.obstacle.Load(); obstacle != nil {
		detail = *obstacle
	}
	t.tell(ctx, job.Event{What: job.StopFailed, Detail: detail})
}

func (t *task) finish(end ending) {
	exited := job.Event{What: job.Exited, OK: end.ok, Detail: sentence(end.detail), Fault: end.fault, Unmade: end.unmade, Unstarted: end.unstarted}
	// Exited is held back for the clearing up only where that is quick.
	if t.members == nil || !t.handle.Address.IsValid() && !t.active && t.stopCommandDone == nil && t.members.Empty() {
		t.retire()
		t.emit(exited)
	} else {
		t.emit(exited)
		if t.clearUp(); t.r.ctx.Err() != nil {
			return
		}
		t.retire()
	}
	t.r.refillForStops()
	if end.unmade && !t.adopted {
		// The planner does not back off from a failure that costs no budget.
		wait.Sleep(t.r.ctx, longestRetry)
	} else if end.crashed && t.stopping.Err() == nil || t.restarting.Load() {
		t.forkAhead()
	}
	t.emit(job.Event{What: job.Empty})
}

// clearUp returns when nothing of the job is left, or when the runner closes.
func (t *task) clearUp() {
	t.r.makeRoomForStop()
	if t.active {
		// What has failed still stops in its turn.
		t.attend(func() { <-t.stopping.Done() })
		t.stopResource()
	}
	if done := t.stopCommandDone; done != nil {
		// A stop command that lived on could hit the next start.
		t.attend(func() { <-done })
		if t.r.ctx.Err() == nil {
			t.sendStopSignal()
		}
	}
	t.attend(func() {
		if t.members.AwaitEmpty(t.r.ctx) != nil {
			return
		}
		t.persist("cannot remove the address", func() error {
			err := removeAddress(t.handle)
			if err != nil {
				t.obstacle.Store(new(sentence("cannot remove its address: " + err.Error())))
			}
			return err
		})
	})
}
