package command

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"coppice/apptree"
	"coppice/internal/run/driver"
	"coppice/internal/run/notify"
	"coppice/internal/run/process"
	"coppice/internal/sys/signame"
	"coppice/internal/sys/wait"
)

const (
	// survival is how long a process that cannot confirm a reload is watched afterwards.
	// One that does not handle the signal is dead by then.
	survival = 500 * time.Millisecond
	// reloadingPatience is how long a process that may confirm a reload has to say RELOADING=1.
	reloadingPatience = 2 * time.Second
)

// orders is a command's driver.Job, Reloader and Signaller.
type orders struct {
	*process.Orders
	beside besideJob
	// announced is closed once the job has its main process. The fields below are set by then.
	announced chan struct{}
	// running ends with the last main process.
	running  context.Context
	listener *notify.Listener
}

func (o *orders) open(running context.Context, listener *notify.Listener) {
	o.running, o.listener = running, listener
	close(o.announced)
}

// awaitRunning is for an adopted job, which takes a moment, and for a daemon's launcher.
func (o *orders) awaitRunning(ctx context.Context) error {
	select {
	case <-o.announced:
	case <-o.Stopping().Done():
	case <-ctx.Done():
		return errors.New("it has no main process yet; try again when it is up")
	}
	if o.ToStop() || o.running.Err() != nil {
		return driver.ErrNotRunning
	}
	return nil
}

// Signal implements driver.Signaller.
func (o *orders) Signal(ctx context.Context, sig syscall.Signal) error {
	if err := o.awaitRunning(ctx); err != nil {
		return err
	}
	main := o.beside.job.Processes.Main()
	if main == nil || main.Ended() {
		return driver.ErrNotRunning
	}
	if o.beside.job.SignalBelowShell(sig) {
		return nil
	}
	if err := main.Signal(sig); err != nil {
		return fmt.Errorf("its main process cannot be signalled: %w", err)
	}
	return nil
}

// Reload implements driver.Reloader.
func (o *orders) Reload(ctx context.Context) error {
	spec := o.Latest()
	if spec.ReloadSignal == "" && len(spec.ReloadCommand) == 0 {
		return driver.Unsupported(`nothing says how to reload it; give it a reload_signal, such as "HUP", or a reload_command, or use ` + "`coppice restart`")
	}
	if err := o.awaitRunning(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(o.Stopping(), cancel)()
	defer context.AfterFunc(o.running, cancel)()
	var said *notify.Reload
	if o.listener != nil {
		said = o.listener.ExpectReload()
	}
	err := o.ask(ctx, spec)
	if errors.Is(err, driver.ErrNotRunning) {
		return err
	} else if err == nil {
		err = awaitReloaded(ctx, spec, said)
	}
	switch {
	case o.running.Err() != nil:
		return fmt.Errorf("it died during the reload; `coppice why %s` tells how", spec.Name)
	case o.ToStop():
		return errors.New("it was stopped during the reload")
	}
	return err
}

func (o *orders) ask(ctx context.Context, spec *apptree.Process) error {
	if len(spec.ReloadCommand) == 0 {
		sig, err := signame.Parse(spec.ReloadSignal)
		if err != nil {
			return err
		}
		return o.Signal(ctx, sig)
	}
	processes := o.beside.job.Processes
	if processes.MainEnded() {
		return driver.ErrNotRunning
	}
	if err := o.beside.run(ctx, "reload", spec.ReloadCommand, processes.MainPID()); err != nil {
		return fmt.Errorf("its reload_command failed: %w", err)
	}
	return nil
}

// awaitReloaded takes a nil said for a job without a notify socket.
//
// A process that is ready by sd_notify must confirm a reload_signal, since nothing else
// shows what came of it. After a reload_command, which has its own verdict, it need not.
func awaitReloaded(ctx context.Context, spec *apptree.Process, said *notify.Reload) error {
	if said == nil {
		wait.Sleep(ctx, survival)
		return nil
	}
	var patience <-chan time.Time
	if spec.Ready.Kind != apptree.ReadyNotify || len(spec.ReloadCommand) > 0 {
		patience = time.After(reloadingPatience)
	}
	select {
	case <-said.Begun:
	case <-patience:
	case <-ctx.Done():
	}
	if !wait.IsClosed(said.Begun) {
		if patience != nil {
			return nil
		}
		return fmt.Errorf(`it has not answered SIG%s with RELOADING=1; if it never does, use reload_command = "kill -%[1]s $MAINPID"`, spec.ReloadSignal)
	}
	select {
	case <-said.Done:
		return nil
	case <-ctx.Done():
		return errors.New("it has said RELOADING=1, but not READY=1")
	}
}
