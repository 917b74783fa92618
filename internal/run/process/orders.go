package process

import (
	"context"
	"sync/atomic"

	"coppice/apptree"
	"coppice/internal/sys/wait"
)

// Orders holds what the monitor has asked of one job. It is the job's driver.Job.
//
// Taking an order never blocks and needs no queue, because each gate is released once,
// a stop is for good, and only the newest Spec counts. No Release counts after an order
// to stop. It is safe for concurrent use.
type Orders struct {
	released, terminate, amended chan struct{}
	restarting                   atomic.Bool
	latest                       atomic.Pointer[apptree.Process]

	killed, stopping context.Context
	kill, stop       context.CancelFunc
}

func newOrders(closing context.Context, spec *apptree.Process) *Orders {
	o := &Orders{released: make(chan struct{}, 1), terminate: make(chan struct{}, 1), amended: make(chan struct{}, 1)}
	o.latest.Store(spec)
	o.killed, o.kill = context.WithCancel(context.Background())
	o.stopping, o.stop = context.WithCancel(closing)
	return o
}

// Release implements driver.Job.
func (o *Orders) Release() {
	if !o.ToStop() {
		wait.Nudge(o.released)
	}
}

// Terminate implements driver.Job.
func (o *Orders) Terminate(restarting bool) {
	o.restarting.Store(restarting)
	wait.Nudge(o.terminate)
	o.stop()
}

// Kill implements driver.Job.
func (o *Orders) Kill() {
	o.kill()
	o.stop()
}

// Amend implements driver.Amender.
func (o *Orders) Amend(spec *apptree.Process) {
	o.latest.Store(spec)
	wait.Nudge(o.amended)
}

// Latest returns the job's Spec with the changes that need no restart.
func (o *Orders) Latest() *apptree.Process { return o.latest.Load() }

// Stopping ends with Terminate or Kill, or when the runner closes.
func (o *Orders) Stopping() context.Context { return o.stopping }

// ToStop reports whether Stopping has ended.
func (o *Orders) ToStop() bool { return o.stopping.Err() != nil }

// Killed ends with Kill, and only then.
func (o *Orders) Killed() context.Context { return o.killed }

func (o *Orders) releases() <-chan struct{}     { return o.released }
func (o *Orders) terminations() <-chan struct{} { return o.terminate }
func (o *Orders) amendments() <-chan struct{}   { return o.amended }
func (o *Orders) restartFollows() bool          { return o.restarting.Load() }
