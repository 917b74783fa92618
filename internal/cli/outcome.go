package cli

import (
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// These say how long a stop may wait for a lost host before the command gives up. A
// host that is lost only briefly may just be restarting its monitor. A movable
// process gets longer, since fencing its host will complete the stop.
const (
	stuckAfter        = time.Second
	movableStuckAfter = 10 * time.Second
)

// subtree returns the node of that name, and the processes at or below it.
func subtree(status *api.Status, name apptree.Name) (top api.Node, processes []api.Process) {
	inside := map[apptree.Name]bool{name: true}
	for _, app := range status.Apps { // each comes before its members
		if app.Name == name {
			top = app.Node
		}
		for _, member := range app.Members {
			inside[member] = inside[member] || inside[app.Name]
		}
	}
	for _, process := range status.Processes {
		if process.Name == name {
			top = process.Node
		}
		if inside[process.Name] {
			processes = append(processes, process)
		}
	}
	return top, processes
}

// untilRunning is the check for a command after which its application or process
// should run.
func untilRunning(command recovery.Command) doneCheck {
	return func(status *api.Status) (string, error) {
		top, processes := subtree(status, command.Name)
		if status.Halted {
			return "", failure(blocked, "everything is being shut down, so %s starts with the next `coppice up`", top.Name)
		}
		var cause *api.Process
		settled := true
		for _, process := range processes {
			// A process that an operator stopped is no failure. For `clear`, nor is one
			// that waits for such a process.
			excused := process.Held || process.AsWanted && command.Verb == recovery.Clear
			if process.Blocked && !excused && (cause == nil || process.State == aggregate.Untrusted) {
				cause = &process
			}
			settled = settled && (process.AsWanted || process.Blocked)
		}
		switch {
		case cause != nil && (settled || top.Blocked):
			return "", failure(blocked, "%s", describe(cause.Node))
		case top.AsWanted:
			return describe(top), nil
		}
		return "", nil
	}
}

// untilStopped is the check for a stop.
func untilStopped(command recovery.Command) doneCheck {
	var stuck stuckStop
	return func(status *api.Status) (string, error) {
		top, processes := subtree(status, command.Name)
		switch {
		case top.AsWanted && top.State == aggregate.Up:
			return describe(top) + ", since a later command has started it", nil
		case top.AsWanted:
			return describe(top), nil
		}
		return "", stuck.check(status, processes)
	}
}

// stuckStop notices a stop that has waited too long for a lost host.
type stuckStop struct{ since time.Time }

func (s *stuckStop) check(status *api.Status, processes []api.Process) error {
	cause := stuckOn(status, processes)
	switch {
	case cause == nil:
		s.since = time.Time{}
	case s.since.IsZero():
		s.since = time.Now()
	case time.Since(s.since) > movableStuckAfter, !cause.Movable && time.Since(s.since) > stuckAfter:
		return failure(blocked, "the stop of %s cannot be verified, because its host %s is unreachable; it goes on when the host is back",
			cause.Name, cause.Host)
	}
	return nil
}

// stuckOn returns a process on a lost host that is among these, or that one of
// them waits for.
func stuckOn(status *api.Status, processes []api.Process) (cause *api.Process) {
	lost := lostHosts(status)
	for _, candidate := range status.Processes {
		// A movable process is not stuck while its host's lease is still running out.
		host, isLost := lost[candidate.Host]
		if !isLost || candidate.AsWanted || candidate.State == aggregate.Down || candidate.Movable && host.Lease != api.LeaseExpired {
			continue
		}
		if slices.ContainsFunc(processes, func(p api.Process) bool {
			return p.Name == candidate.Name || p.WaitsFor == candidate.Name
		}) && (cause == nil || !candidate.Movable) {
			cause = &candidate
		}
	}
	return cause
}

func lostHosts(status *api.Status) map[apptree.HostName]api.Host {
	lost := map[apptree.HostName]api.Host{}
	for _, host := range status.Hosts {
		if host.State != aggregate.Up && !host.Witness {
			lost[host.Name] = host
		}
	}
	return lost
}
