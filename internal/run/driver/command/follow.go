package command

import (
	"context"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/probe"
	"coppice/internal/run/process"
	"coppice/internal/sys/wait"
)

// awaitsDaemon reports whether the job has a pidfile that has not named a daemon yet.
func (c *command) awaitsDaemon() bool { return c.pidfile != nil && c.job.Processes.Handle().Since == 0 }

// announce tells the monitor that the job runs, and begins to watch it. awaitReady is
// nil for a job that is ready already.
func (c *command) announce(awaitReady probe.Wait) process.Ending {
	j := c.job
	running, cancel := context.WithCancel(j.Closing)
	c.launching = c.awaitsDaemon()
	if awaitReady != nil || j.Spec.Oneshot || c.launching {
		j.Events.Emit(job.Event{What: job.Started})
	}
	c.running = running
	j.Gauge.Start(running)
	if c.listener != nil {
		go c.listener.Listen(running)
	}
	if c.launching {
		if end, found := c.awaitDaemon(); !found {
			cancel()
			return end
		}
		if c.launching = false; j.Events.ReadyDelayed() {
			awaitReady = nil
		}
	}
	c.orders.open(running, c.listener)
	j.AnnounceReady(running, awaitReady)
	return process.Ending{Quiet: c.listener == nil, Await: func() process.Ending {
		defer cancel()
		exit := c.followMain()
		if j.Spec.TTY {
			c.awaitRelay()
		}
		advice := ""
		if !j.Orders.ToStop() && !j.Adopted {
			advice = adviceOnExit(j.Orders.Latest(), exit, time.Since(j.Began))
		}
		return j.Exited(exit, advice)
	}}
}

// awaitRelay gives the last words of a command a moment to come through its terminal,
// before the reason quotes them and what is left is killed. The relay ends after them.
func (c *command) awaitRelay() {
	ctx, cancel := context.WithTimeout(c.job.Closing, 100*time.Millisecond)
	defer cancel()
	for !c.job.Processes.Empty() && wait.Sleep(ctx, 5*time.Millisecond) {
	}
}

// adviceOnExit is for a command that succeeds at once, though it is to keep running.
func adviceOnExit(spec *apptree.Process, exit detector.Exit, after time.Duration) string {
	if !exit.OK() || after > time.Second || spec.Restart != apptree.RestartAlways || spec.Oneshot || spec.Pidfile != "" {
		return ""
	}
	return " (set `pidfile` if it forks a daemon, or `oneshot` if it is meant to end)"
}

// awaitDaemon waits for the command to exit and for the pidfile to name the daemon, and
// makes that the main process. It returns false if there will be no daemon.
func (c *command) awaitDaemon() (process.Ending, bool) {
	j := c.job
	if j.Processes.Main() != nil {
		if exit := j.AttendExit(); exit.Known && !exit.OK() || j.Orders.ToStop() {
			how := exit.String() + " after " + detail.Roughly(time.Since(j.Began))
			if j.Orders.ToStop() {
				how += ", before its command had exited, as one with a pidfile must"
			}
			return process.Ending{Detail: how + j.Evidence()}, false
		}
	}
	say := func(ctx context.Context, problem string) {
		j.Events.Tell(ctx, job.Event{What: job.Said, Detail: detail.Sentence(problem)})
	}
	for {
		var id detector.Identity
		var err error
		j.Attend(func() { id, err = c.pidfile.Await(j.Orders.Stopping(), say) })
		if err != nil {
			return process.Ending{Detail: "could not start: " + err.Error() + "; let `pidfile` name the file that the daemon writes" + j.Evidence()}, false
		}
		if j.Follow(id) {
			return process.Ending{}, true
		}
		wait.Sleep(j.Orders.Stopping(), 10*time.Millisecond)
	}
}

// followMain returns when the main process has ended without a successor.
func (c *command) followMain() (exit detector.Exit) {
	j := c.job
	for {
		var next detector.Identity
		var ended bool
		j.Attend(func() {
			if exit, next, ended = c.awaitChange(); ended && j.Closing.Err() == nil {
				next = c.successor()
			}
		})
		if !j.Follow(next) && ended {
			return exit
		}
		if c.listener != nil {
			c.listener.Followed()
		}
		if j.Events.ReadyDelayed() {
			j.Events.Emit(job.Event{What: job.Ready})
		}
	}
}

// awaitChange waits for the main process to end, or for MAINPID to name the next.
func (c *command) awaitChange() (exit detector.Exit, next detector.Identity, ended bool) {
	if c.listener == nil {
		return c.job.AwaitExit(), next, true
	}
	ctx, cancel := context.WithCancel(c.job.Closing)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer cancel()
		select {
		case next = <-c.listener.Named():
		case <-ctx.Done():
		}
	}()
	_, _ = c.job.Processes.Main().Wait(ctx) // AwaitExit asks again
	cancel()
	if <-done; next.PID != 0 {
		return exit, next, false
	}
	return c.job.AwaitExit(), next, true
}

// successor returns the member that a main process named just before it ended, or zero.
func (c *command) successor() (next detector.Identity) {
	if c.listener == nil && c.pidfile == nil || c.job.Processes.Empty() {
		return next
	}
	if c.listener != nil {
		c.listener.AwaitDrained()
		select {
		case next = <-c.listener.Named():
			return next
		default:
		}
	}
	if c.pidfile != nil && !c.job.Orders.ToStop() {
		next = c.pidfile.Daemon(c.job.Orders.Stopping())
	}
	return next
}

// followUnrecorded looks for a main process that has taken over without the store knowing
// of it, and reports whether there is one. gone says that the recorded one has ended.
func (c *command) followUnrecorded(gone bool) bool {
	j := c.job
	if gone && c.listener != nil {
		c.listener.CatchUp()
	}
	if named := j.Handoff.State().Named; named.PID != 0 && j.Follow(named) {
		return true
	}
	return gone && c.pidfile != nil && !c.awaitsDaemon() && j.Follow(c.pidfile.Daemon(j.Orders.Stopping()))
}
