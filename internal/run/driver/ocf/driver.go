// Package ocf is the driver of resources that an OCF agent starts, monitors and stops.
//
// A job is the agent's start and whatever that leaves running, but a resource need have
// no process at all. So a job that may have started its resource is empty only once the
// agent's stop has succeeded. The gate that becomes the start is forked before the guard
// hears of the job, so a guard that has killed the job has also ended this monitor's one
// chance to start it. The runner and the guard call this package through package driver.
package ocf

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/driver"
	"coppice/internal/run/environment"
	"coppice/internal/run/host"
	"coppice/internal/run/process"
	"coppice/internal/run/sweep"
)

// Kind is for the registry.
var Kind = &driver.Kind{
	Name:         apptree.KindOCF,
	Owns:         hasAgent,
	Forked:       true,
	Open:         func(h *host.Host) driver.Driver { return resources{h, notes(h.Folder.Notes()), &catalog{host: h}} },
	NewDestroyer: func() driver.Destroyer { return &destroyer{} },
	Environment:  additions,
}

func hasAgent(h job.Handle) bool { return h.Agent.Plan != "" }

// additions takes every parameter for a secret.
func additions(spec *apptree.Process, on apptree.HostName) environment.Additions {
	secrets := map[string]string{}
	for key, value := range spec.Agent.Params {
		secrets[ParamPrefix+key] = value
	}
	return environment.Additions{Variables: Variables(spec.Name, on, spec.Agent), Secrets: secrets}
}

// resources implements driver.Driver and driver.NoteKeeper.
type resources struct {
	host    *host.Host
	notes   notes
	catalog *catalog
}

var _ driver.NoteKeeper = resources{}

func (d resources) newResource(a driver.Assignment, marker string) *resource {
	j := process.New(d.host, a, marker)
	return &resource{host: d.host, notes: d.notes, job: j, timeouts: newTimeouts(j, d.catalog)}
}

func (d resources) Start(a driver.Assignment) driver.Job {
	r := d.newResource(a, d.host.Markers.Next())
	r.orders = newOrders(r.job)
	r.job.Start(r.steps(), r.attempt)
	return r.orders
}

func (d resources) Adopt(a driver.Assignment, h job.Handle, wasReady bool) driver.Job {
	r := d.newResource(a, h.Marker)
	r.orders = newOrders(r.job)
	r.job.Adopt(r.steps(), h, func(found process.Found) process.Ending { return r.resume(found, wasReady) })
	return r.orders
}

func (d resources) ReadLog(_ context.Context, spec *apptree.Process, request driver.LogRequest) (driver.LogPiece, error) {
	return process.ReadLog(d.host, spec, request)
}

// Leftovers has each noted resource stopped by its agent, after its processes if it has any.
func (d resources) Leftovers(s driver.Search, found []sweep.Leftover) ([]sweep.Leftover, error) {
	noted, err := d.notes.leftovers(s)
	if err != nil {
		return nil, err
	}
	for _, resource := range noted {
		i := slices.IndexFunc(found, func(left sweep.Leftover) bool { return left.Marker == resource.Marker })
		if i < 0 {
			found = append(found, resource)
			continue
		}
		kill := found[i].End
		found[i].ID = cmp.Or(found[i].ID, resource.ID)
		// The kill comes first, so that no start can follow the agent's stop.
		found[i].End = func(ctx context.Context) error { return errors.Join(kill(ctx), resource.End(ctx)) }
	}
	return found, nil
}

func (d resources) RestoreNotes(recorded []job.Recorded) (err error) {
	for _, known := range recorded {
		if h := known.Handle; !known.Gone && hasAgent(h) && !d.notes.has(h.Marker) {
			err = errors.Join(err, d.notes.write(h))
		}
	}
	return err
}

// stopPace spreads the guard's calls of agents, each of which briefly takes a thread.
const stopPace = 2 * time.Millisecond

// destroyer calls the agent's stop. That takes an exec, so it is left to Finish, by when
// the gate is dead and no start can follow.
type destroyer struct {
	process.Destroyer
	pacing sync.Mutex
}

func (d *destroyer) Finish(ctx context.Context, h job.Handle) error {
	d.pacing.Lock()
	time.Sleep(stopPace)
	d.pacing.Unlock()
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := stopStandalone(ctx, h.Agent); err != nil {
		return err
	}
	return d.Destroyer.Finish(ctx, h)
}
