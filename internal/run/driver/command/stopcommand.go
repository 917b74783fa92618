package command

import (
	"context"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/internal/run/detail"
	"coppice/internal/run/host"
	"coppice/internal/run/process"
)

// stopCommand runs a job's `stop_command` in the background, and falls back on the stop
// signal if that fails. A command that succeeds may have asked only for a gentle stop,
// which a signal would cut short. A Kill ends the command.
type stopCommand struct {
	host *host.Host
	job  *process.Job
	// done is nil until begin.
	done chan struct{}
}

func (s *stopCommand) begun() bool { return s.done != nil }

// await returns once no process of the command is left.
func (s *stopCommand) await() { <-s.done }

func (s *stopCommand) begin(argv []string, mainPID int) {
	s.done = make(chan struct{})
	go func() {
		defer close(s.done)
		ctx, cancel := context.WithCancel(s.job.Closing)
		defer cancel()
		defer context.AfterFunc(s.job.Orders.Killed(), cancel)()
		// A suspended process could not answer.
		s.job.Stopper.Signal(unix.SIGCONT)
		if err := (besideJob{s.host, s.job}).run(ctx, "stop", argv, mainPID); err != nil && ctx.Err() == nil {
			s.job.Log.Warn("the stop_command failed, so the job gets its stop signal", zap.String("cause", detail.Sentence(err.Error())))
			s.job.SendStopSignal()
		}
	}()
}
