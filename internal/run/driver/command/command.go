package command

import (
	"context"
	"errors"
	"os"
	"time"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/filestamp"
	"coppice/internal/run/gate"
	"coppice/internal/run/host"
	"coppice/internal/run/launch"
	"coppice/internal/run/notify"
	"coppice/internal/run/pidfile"
	"coppice/internal/run/process"
	"coppice/internal/run/retry"
	"coppice/internal/sys/clock"
)

// command is one job. All but its stopCommand and orders belongs to the job's goroutine.
type command struct {
	host   *host.Host
	job    *process.Job
	spares *spares
	// spare is nil unless a gate was forked ahead for this job.
	spare <-chan launch.Forked
	// listener is nil unless the job has a notify socket, and pidfile unless it has one.
	listener    *notify.Listener
	pidfile     *pidfile.File
	stopCommand stopCommand
	orders      *orders

	// socketAddress is empty unless a socket was bound for the job, by whichever monitor.
	socketAddress string

	// running is nil until the job runs, and ends with its last main process.
	running context.Context
	// launching lasts until the pidfile names the daemon.
	launching bool
}

func newCommand(h *host.Host, j *process.Job, spares *spares) *command {
	c := &command{host: h, job: j, spares: spares, stopCommand: stopCommand{host: h, job: j}}
	c.orders = &orders{Orders: j.Orders, beside: besideJob{h, j}, announced: make(chan struct{})}
	if j.Spec.Pidfile != "" {
		c.pidfile = &pidfile.File{
			Path: h.Environments.Path(j.Spec, j.Spec.Pidfile), Member: j.Processes.Member, Empty: j.Processes.Empty, Unobserved: j.Unobserved,
		}
	}
	j.Readiness.Listeners.BeStrict()
	j.Events.DelayReadyWhile(func() bool { return c.launching || c.listener != nil && c.listener.Naming() })
	return c
}

func (c *command) steps() process.Steps {
	return process.Steps{
		AskToStop: c.askToStop, Remains: c.stopCommand.begun, ClearUp: c.clearUp, RemoveFiles: c.removeFiles, Close: c.closeSocket,
		ExpectRestart: func() { c.spares.forkAhead(c.job.Orders.Latest()) },
	}
}

// prerequisites is what a start needs from disks and name services.
type prerequisites struct {
	plan                         gate.Plan
	freshReadyFile, freshPidfile filestamp.Fresh
}

// lookUp can hang on a disk, and so runs beside the job's goroutine.
func (c *command) lookUp(patience time.Duration) (p prerequisites, err error) {
	j := c.job
	if len(j.Spec.Command) == 0 {
		return p, errors.New("it has no command; give it one")
	}
	if p.plan, err = j.Environment.Plan(j.Orders.Stopping(), patience, nil); err != nil {
		return p, err
	}
	p.plan.OpenStdin, p.plan.Terminal = j.Spec.OpenStdin, j.Spec.TTY
	p.freshReadyFile = j.Readiness.FreshFromNow()
	if c.pidfile != nil {
		p.freshPidfile = filestamp.OtherThan(filestamp.Of(c.pidfile.Path))
	}
	return p, nil
}

func (c *command) attempt(patience time.Duration) process.Ending {
	j := c.job
	p, err := retry.Interruptible(j.Orders.Stopping(), func() (prerequisites, error) { return c.lookUp(patience) }, nil)
	if err != nil {
		return process.NotForked(err)
	}
	f, err := c.fork()
	if err != nil {
		return process.NotForked(err)
	}
	f.Handle.NotifySocket = c.socketAddress
	return j.Hold(f, p.plan.User, func() process.Ending {
		if c.pidfile != nil {
			c.pidfile.Fresh = p.freshPidfile
			c.host.Forker.TakeInOrphans()
		}
		if p.plan.Terminal {
			c.host.Forker.TakeInOrphans() // which also reaps the terminal's relay
		}
		if err := j.Release(f.Gate, notify.WithSocket(p.plan, j.Spec, f.Handle)); err != nil {
			return j.NotReleased(f.Gate, p.plan, err)
		}
		f.Gate.Close()
		return c.announce(j.Readiness.Wait(j.Began, p.freshReadyFile))
	})
}

// fork opens the notify socket, and takes the spare gate or forks one.
func (c *command) fork() (f launch.Forked, err error) {
	taken := false
	if c.spare != nil {
		select {
		case f, taken = <-c.spare:
		case <-c.job.Orders.Stopping().Done():
		}
		c.spare = nil
	}
	if err := c.openSocket(); err != nil {
		if taken {
			c.host.Queue.Discard(f)
		}
		return f, err
	}
	if taken {
		return f, nil
	}
	return c.job.Fork(gate.Fork{})
}

// openSocket keeps the socket of an earlier try, whose name the guard keeps taken.
func (c *command) openSocket() error {
	if !notify.Wanted(c.job.Spec) || c.listener != nil {
		return nil
	}
	socket, err := c.host.Sockets.Open(c.job.Orders.Stopping(), c.job.ID, c.job.Marker)
	if err == nil {
		c.listener, c.socketAddress = notify.NewListener(c.notifier(), socket), socket.Address
	}
	return err
}

func (c *command) notifier() notify.Job {
	j := c.job
	return notify.Job{
		ID: j.ID, Spec: j.Spec, Latest: j.Orders.Latest, Adopted: j.Adopted, Closing: j.Closing, Stopping: j.Orders.Stopping(),
		Member: j.Processes.Member, SpeaksForMain: j.SpeaksForMain,
		Tell: j.Events.Tell, Environment: j.Environment, Handoff: j.Handoff, Unobserved: j.Unobserved,
	}
}

// resumeSocket takes the socket that the guard has kept, or nil.
func (c *command) resumeSocket(kept *os.File) {
	if !notify.Wanted(c.job.Spec) {
		return
	}
	if socket := c.host.Sockets.Resume(c.notifier(), notify.AddressIn(c.job.Processes.Handle()), kept, c.job.Processes.MainEnded); socket != nil {
		c.listener = notify.NewListener(c.notifier(), socket)
	}
}

func (c *command) closeSocket() {
	if c.listener != nil {
		c.listener.Close()
		c.listener = nil
	}
}

// resume goes on with an adopted job.
func (c *command) resume(found process.Found, wasReady bool) process.Ending {
	j := c.job
	kept := c.host.Sockets.TakeKept(j.ID)
	defer kept.Close()
	c.socketAddress = j.Processes.Handle().NotifySocket
	switch {
	case found.EarlierBoot:
		return process.Ending{Detail: detail.HostRestarted}
	case j.WasNeverReleased():
		return process.NeverReleased()
	}
	if c.pidfile != nil {
		c.pidfile.Fresh = filestamp.Since(j.Began)
	}
	if !found.MainGone || kept != nil {
		c.resumeSocket(kept)
	}
	launching := c.awaitsDaemon()
	gone := !c.followUnrecorded(found.MainGone) && found.MainGone
	// The launcher of a daemon exits, so the daemon may have come up before the earlier monitor could record it.
	if gone && (!launching || j.Processes.Empty()) {
		return j.EndedUnattended(!launching)
	}
	if c.listener == nil && gone {
		c.resumeSocket(nil)
	}
	said := j.Handoff.State()
	awaitReady := j.Readiness.Wait(j.Began, filestamp.Since(j.Began))
	if wasReady || said.Ready {
		awaitReady = nil
	}
	if said.Period != nil {
		j.Events.Emit(job.Event{What: job.Repaced, Period: *said.Period})
	}
	if said.Quitting {
		j.Events.Emit(job.Event{What: job.Quitting})
	}
	if c.pidfile != nil {
		c.repeatExtension() // announce may wait for the daemon
	}
	end := c.announce(awaitReady)
	if end.Await != nil {
		c.repeatExtension()
	}
	return end
}

// repeatExtension passes on what is left of the time that the job has asked an earlier monitor for.
func (c *command) repeatExtension() {
	if left := c.job.Handoff.State().ExtendedTo - clock.Now(); left > 0 {
		c.job.Events.Emit(job.Event{What: job.Extended, Period: left})
	}
}

func (c *command) askToStop() {
	j := c.job
	switch argv := j.Orders.Latest().StopCommand; {
	case c.stopCommand.begun():
	case len(argv) > 0 && c.running != nil && c.running.Err() == nil && !c.launching && !j.Processes.MainEnded():
		c.stopCommand.begin(argv, j.Processes.Handle().Main.PID)
	default:
		j.SendStopSignal()
	}
}

func (c *command) clearUp() {
	if c.stopCommand.begun() {
		// A stop command that lived on could hit the next start.
		if c.job.Attend(c.stopCommand.await); c.job.Closing.Err() == nil {
			c.job.SendStopSignal()
		}
	}
	c.job.AwaitEmpty()
}

func (c *command) removeFiles() {
	if c.socketAddress != "" {
		c.host.Sockets.Remove(c.socketAddress)
	}
	if h := c.job.Processes.Handle(); c.pidfile != nil && h.Since != 0 && h.Main.Boot == detector.BootID() {
		pidfile.Remove(c.job.Closing, c.pidfile.Path, h.Main.PID)
	}
}
