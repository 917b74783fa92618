package driver

import (
	"context"

	"coppice/internal/core/job"
)

// Destroyer is what the guard needs of a kind to end its jobs when their lease ends.
// It has nothing but a job's Handle, which another release may have made, and the
// monitor may be hung or dead. It must be safe for concurrent use.
//
// The host may have run out of everything by then. So the guard takes these steps in the
// order of what they need, and a driver must do each part of its work in the earliest
// step that allows it:
//
//  1. With nothing new: no thread, descriptor, exec, disk or log. The guard suspends the
//     job's main process and its group, and calls Withdraw.
//  2. With a few spare descriptors. The guard calls Disable, and kills the Handle's main
//     process and cgroup, and for a Forked kind all descendants.
//  3. With whatever it takes. The guard calls Finish until it succeeds.
//
// A thousand jobs may end at once, and the guard has only a few spare threads. So a
// Destroyer must itself bound how many of its calls are in the kernel at one time.
//
// ctx ends when the monitor has verified the job's end by itself. The next start of the
// process may then be running, so nothing may be begun after that. Check ctx again
// after every wait.
type Destroyer interface {
	// Prepare takes in advance whatever Withdraw will need. It is called before the job may
	// run, and again whenever its Handle changes. If it fails, the job is not started.
	Prepare(h job.Handle) error

	// Withdraw takes away what lets the job be reached and would outlast its processes,
	// such as an address. It does not wait for the processes, which may be unable to die.
	// It reports nothing, since Finish does the same again.
	Withdraw(ctx context.Context, h job.Handle)

	// Disable keeps anything other than the monitor's gate from starting the job, and kills
	// what the guard cannot find from the Handle. It may use files in memory, as in /run
	// and /sys, and must wait for no other program. It holds up the kill of all other jobs.
	Disable(h job.Handle)

	// Finish returns nil once it has verified that nothing of the job is left, and that a
	// late Release cannot start it. For a Forked kind it is called only when no process is
	// left. It may be repeated, also after it has succeeded.
	Finish(ctx context.Context, h job.Handle) error
}
