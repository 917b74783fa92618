// Package command is the driver of processes that have a `command`.
//
// A job is the command and all its descendants, and it has exited when its main process
// has. That is the command itself, until a pidfile or sd_notify's MAINPID names another
// of the job's processes. The runner and the guard call it through package driver.
package command

import (
	"cmp"
	"context"
	"fmt"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/driver"
	"coppice/internal/run/host"
	"coppice/internal/run/process"
	"coppice/internal/run/sweep"
)

// Kind is for the registry.
var Kind = &driver.Kind{
	Name: apptree.KindCommand,
	// The handle of a command has no key of its own, so this kind is asked last.
	Owns:         func(job.Handle) bool { return true },
	Forked:       true,
	Open:         func(h *host.Host) driver.Driver { return &commands{host: h, spares: &spares{host: h}} },
	NewDestroyer: func() driver.Destroyer { return process.Destroyer{} },
	ReadyAtExec: func(spec *apptree.Process) bool {
		return spec.Kind == apptree.KindCommand && spec.Ready.Kind == apptree.ReadyExec && !spec.Oneshot && spec.Pidfile == ""
	},
}

// commands implements driver.Driver.
type commands struct {
	host   *host.Host
	spares *spares
}

func (d *commands) Verify(ctx context.Context, spec *apptree.Process, lenient bool) error {
	plan, _, err := process.PlanToVerify(ctx, d.host, spec, lenient)
	if err == nil {
		err = d.host.Helpers.Rehearse(ctx, spec.Name, plan, plan.Command)
	}
	if err != nil || lenient {
		return err
	}
	rehearse := func(key string, argv []string) error {
		if len(argv) == 0 {
			return nil
		}
		if err := d.host.Helpers.Rehearse(ctx, spec.Name, plan, argv); err != nil {
			return fmt.Errorf("%s: %w", key, err)
		}
		return nil
	}
	return cmp.Or(rehearse("stop_command", spec.StopCommand), rehearse("reload_command", spec.ReloadCommand))
}

func (d *commands) Start(a driver.Assignment) driver.Job {
	marker, spare := d.spares.claim(a.Spec)
	if spare == nil {
		marker = d.host.Markers.Next()
	}
	c := newCommand(d.host, process.New(d.host, a, marker), d.spares)
	c.spare = spare
	c.job.Start(c.steps(), c.attempt)
	return c.orders
}

func (d *commands) Adopt(a driver.Assignment, h job.Handle, wasReady bool) driver.Job {
	c := newCommand(d.host, process.New(d.host, a, h.Marker), d.spares)
	c.job.Adopt(c.steps(), h, func(found process.Found) process.Ending { return c.resume(found, wasReady) })
	return c.orders
}

// Leftovers adds nothing, since a command is only its processes.
func (d *commands) Leftovers(_ driver.Search, found []sweep.Leftover) ([]sweep.Leftover, error) {
	return found, nil
}

func (d *commands) ReadLog(_ context.Context, spec *apptree.Process, request driver.LogRequest) (driver.LogPiece, error) {
	return process.ReadLog(d.host, spec, request)
}
