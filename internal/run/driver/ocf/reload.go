package ocf

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"coppice/detector"
	"coppice/internal/run/driver"
	"coppice/internal/run/process"
)

// Reload has the service read its own configuration again. An agent need not have it.
const Reload Action = "reload"

// orders is a resource's driver.Job, Reloader and Signaller.
type orders struct {
	*process.Orders
	processes *process.Processes
	// up is closed once the resource has been started.
	up     chan struct{}
	markUp func()
	// reloads are taken by the job's goroutine, so that no two actions of the agent overlap.
	reloads chan reloadRequest
}

type reloadRequest struct {
	ctx    context.Context
	answer chan answer
}

func newOrders(j *process.Job) *orders {
	o := &orders{Orders: j.Orders, processes: j.Processes, up: make(chan struct{}), reloads: make(chan reloadRequest)}
	o.markUp = sync.OnceFunc(func() { close(o.up) })
	return o
}

// Reload implements driver.Reloader.
func (o *orders) Reload(ctx context.Context) error {
	request := reloadRequest{ctx, make(chan answer, 1)}
	select {
	case o.reloads <- request:
	case <-o.Stopping().Done():
		return driver.ErrNotRunning
	case <-ctx.Done():
		return errors.New("its agent is still busy with another action, and was not asked")
	}
	var a answer
	select {
	case a = <-request.answer:
	case <-ctx.Done():
		return errors.New("its agent's reload has not returned, and is killed")
	}
	switch {
	case a.code == Success:
		return nil
	case o.ToStop():
		return errors.New("it was stopped during the reload")
	case a.code == Unimplemented:
		return driver.Unsupported("its agent has no reload action; use `coppice restart`")
	}
	return errors.New(a.detail)
}

// Signal implements driver.Signaller. A resource has no main process, so the signal goes
// to each process that the agent's start has left, but not to their children.
func (o *orders) Signal(ctx context.Context, sig syscall.Signal) error {
	select {
	case <-o.up:
	case <-o.Stopping().Done():
	case <-ctx.Done():
		return errors.New("its agent has not started it yet; try again when it is up")
	}
	if o.ToStop() {
		return driver.ErrNotRunning
	}
	members, err := o.processes.Members()
	if err != nil {
		return fmt.Errorf("its processes cannot be listed: %w", err)
	}
	if len(members) == 0 {
		return driver.Unsupported("its agent's start has left no process that could take a signal; use `coppice reload` or `coppice restart`")
	}
	for _, member := range members {
		if !slices.ContainsFunc(members, func(other detector.Entry) bool { return other.PID == member.Parent }) {
			err = errors.Join(err, signal(member.Identity, sig))
		}
	}
	return err
}

func signal(id detector.Identity, sig syscall.Signal) error {
	p, err := detector.Open(id)
	if err == nil {
		defer p.Close()
		err = p.Signal(sig)
	}
	if err != nil {
		return fmt.Errorf("process %d cannot be signalled: %w", id.PID, err)
	}
	return nil
}

// rest waits until the next monitor action is due. A reload ends the wait, so that the
// monitor action soon shows what it has done to the resource.
func (r *resource) rest(every time.Duration) {
	r.orders.markUp()
	stopping := r.job.Orders.Stopping()
	var request reloadRequest
	r.job.Attend(func() {
		select {
		case request = <-r.orders.reloads:
		case <-time.After(every):
		case <-stopping.Done():
		}
	})
	if request.ctx == nil {
		return
	}
	ctx, cancel := context.WithCancel(request.ctx)
	defer cancel()
	defer context.AfterFunc(stopping, cancel)()
	limit := r.job.Orders.Latest().StartTimeout
	if deadline, ok := ctx.Deadline(); ok {
		limit = time.Until(deadline).Round(time.Millisecond)
	}
	request.answer <- r.call(ctx, Call{Action: Reload, Timeout: limit})
}
