package monitor

import (
	"cmp"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

// localCopy is this host's copy of a process. Any part may read it. Only lifecycle
// changes one that is in the copyTable, but for the timer, which belongs to timers.
type localCopy struct {
	record
	stage stage
	// adopted says that an earlier run of the monitor started it.
	adopted bool
	// restarting says that a successor is likely to follow its stop.
	restarting bool
	// quitting says that it is ending by itself, and overdue that it has used up its stop_timeout for that.
	quitting, overdue bool
	// unstarted says that it failed before its program could run.
	unstarted bool
	// unready says that it has `start_retries`, and ended before it was ready.
	unready bool
	// recorded is the write of its record, which must be durable before its exec.
	recorded writebatch.Mark
	// note is what it says of itself, or why it will not stop.
	note string
	// warning is its driver's doubt about it.
	warning string
	// startLack is what the host lacks to start it, and unobserved why the runner
	// cannot look at it.
	startLack, unobserved string
	timer                 timer
}

// stage is how far the runner has been told to take a copy.
type stage uint8

const (
	preparing stage = iota
	// forked: it exists, and waits for the order to exec.
	forked
	running
	terminating
	killing
)

// needsLease reports whether it may run only under the lease of its Epoch.
func (c *localCopy) needsLease() bool { return c.Epoch != 0 }

// hasEnded reports whether it has crashed, exited or been told to stop. Some of it may still run.
func (c *localCopy) hasEnded() bool { return c.Ending != aggregate.Unknown }

func (c *localCopy) isStopping() bool { return c.stage >= terminating }

func (c *localCopy) isUnobserved() bool { return c.unobserved != "" }

// isHindered reports whether its silence would be the host's fault.
func (c *localCopy) isHindered() bool {
	return (c.startLack != "" || c.isUnobserved()) && !c.isStopping()
}

// heartbeat is the longest that it may be silent once it is ready; zero for no limit.
func (c *localCopy) heartbeat() time.Duration {
	if c.Heartbeat != nil {
		return *c.Heartbeat
	}
	return c.Spec.Heartbeat
}

// observation is what the deciders are told of it.
func (c *localCopy) observation(host apptree.HostName) recovery.Observation {
	o := recovery.Observation{
		Name: c.ID.Name, Host: host, Incarnation: c.ID.Incarnation, PID: c.Handle.Main.PID,
		State: c.Ending, Gone: c.Gone, Reason: c.Reason, Blameless: c.Blameless, Unsure: c.Unsure, Hopeless: c.Hopeless, Note: c.remark(),
		Unstarted: c.unstarted, Unready: c.unready, Unobserved: c.isUnobserved(),
		StopTimeout: c.Handle.SuggestedStop(c.Spec), Warning: c.warning,
	}
	switch {
	case c.hasEnded():
	case c.Ready:
		o.State = aggregate.Up
	default:
		o.State = aggregate.Starting
	}
	return o
}

// remark is what status shows beside its state.
func (c *localCopy) remark() string {
	switch {
	case c.hasEnded():
		return c.note
	case c.startLack != "":
		return "it cannot be started yet: " + c.startLack
	}
	return cmp.Or(c.unobserved, c.note)
}
