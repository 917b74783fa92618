package process

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/launch"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

// Stopper signals and kills a job's processes. Once it is armed, a Kill reaches them
// whatever the job's goroutine is waiting for, and even without descriptors it reaches
// the main process and its group. Its exported methods are for any goroutine.
type Stopper struct {
	processes *Processes
	// makeRoom frees descriptors if there are none.
	makeRoom func()
	log      *zap.Logger
	// obstacle is what, besides its processes, keeps the job from ending.
	obstacle atomic.Pointer[string]
	// disarm returns once no kill is under way. It may be repeated.
	disarm func()
}

func newStopper(processes *Processes, makeRoom func(), log *zap.Logger) *Stopper {
	return &Stopper{processes: processes, makeRoom: makeRoom, log: log, disarm: func() {}}
}

// Signal sends a signal to all of the job's processes, and wakes those that are suspended.
func (s *Stopper) Signal(sig unix.Signal) {
	s.makeRoom()
	err := s.processes.all().Terminate(sig)
	if err != nil {
		s.log.Warn("cannot signal all of the job", zap.Error(err))
	}
	if shortage.Behind(err) != "" {
		launch.SignalDirectly(s.processes.Main(), sig)
		launch.SignalDirectly(s.processes.Main(), unix.SIGCONT)
	}
}

// signalMain sends a signal to the main process, and reports whether there was one.
// It wakes all that are suspended, since the main process may wait for them.
func (s *Stopper) signalMain(sig unix.Signal) bool {
	main := s.processes.Main()
	if main == nil || main.Ended() || main.Signal(sig) != nil {
		return false
	}
	s.Signal(unix.SIGCONT)
	return true
}

// SetObstacle says what, besides its processes, keeps the job from ending; "" is
// nothing. That is the reason given if the job outlasts a Kill.
func (s *Stopper) SetObstacle(reason string) { s.obstacle.Store(&reason) }

// arm has the job's present processes killed when killed ends. tell gets a StopFailed
// if disarm has not been called soon afterwards.
func (s *Stopper) arm(killed context.Context, tell func(context.Context, job.Event)) {
	members := s.processes.all()
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	stop := context.AfterFunc(killed, func() {
		defer close(done)
		go func() {
			if wait.Sleep(ctx, launch.KillPatience) {
				tell(ctx, job.Event{What: job.StopFailed, Detail: s.whyNotEnded(members)})
			}
		}()
		s.kill(ctx, members)
	})
	s.disarm = sync.OnceFunc(func() {
		cancel()
		if !stop() {
			<-done
		}
	})
}

func (s *Stopper) kill(ctx context.Context, members *contain.Set) {
	s.makeRoom()
	defer time.AfterFunc(launch.SearchPatience, func() { launch.SignalDirectly(s.processes.Main(), unix.SIGKILL) }).Stop()
	limits := backoff.Doubling{First: 5 * time.Second, Max: time.Hour}
	for limit := limits.First; ; limit = limits.Next(limit) {
		round, cancel := context.WithTimeout(ctx, limit)
		err := members.Kill(round)
		cancel()
		if err == nil || ctx.Err() != nil {
			return
		}
		s.log.Warn("processes have outlived SIGKILL; look for hung I/O or a change of user", zap.Error(err))
	}
}

func (s *Stopper) whyNotEnded(members *contain.Set) string {
	left, err := members.Members()
	switch obstacle := s.obstacle.Load(); {
	case shortage.Behind(err) != "":
		return string(shortage.Behind(err))
	case len(left) > 0:
		return fmt.Sprintf("process %d has outlived SIGKILL; look for hung I/O or a change of user", left[0].PID)
	case obstacle != nil && *obstacle != "":
		return *obstacle
	}
	return "some of its processes have outlived SIGKILL; look for hung I/O or a change of user"
}
