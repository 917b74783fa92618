package status

import (
	"strings"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/goals"
	"coppice/internal/core/decider/hosts"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Hosts writes the section on hosts.
type Hosts struct {
	Cluster  *agreed.Cluster
	Voters   *quorum.Voters
	Rows     *reports.Rows
	Monitors *hosts.Monitors
	Goals    *goals.Sender
}

func (h Hosts) add(s *api.Status, planner *recovery.Planner, wall int64) {
	for _, name := range planner.Definition().HostOrder {
		logged, row := planner.State().Hosts[name], h.Rows.Last(name)
		host := api.Host{
			Name: name, State: logged.State, Reason: planner.HostReason(name), Epoch: logged.Epoch, Lease: leaseOf(logged),
			Drained: logged.Drained, FenceError: logged.FenceError, Witness: h.Cluster.IsMember(name) && !planner.NeedsMonitor(name),
		}
		if !s.Quorum {
			// The log is out of date, and a monitor that is heard knows better.
			if host.Lease == api.LeaseHeld && row != nil && row.Monitor.Lease.Holds != logged.Epoch {
				host.Lease = api.LeaseNone
			}
			if host.State, host.Reason = aggregate.Up, ""; !h.Monitors.Hears(name) {
				host.State, host.Reason = aggregate.Unknown, "its monitor is not heard here"
			}
		}
		if row != nil && host.State == aggregate.Up {
			addMonitor(s, &host, row.Monitor, wall)
		}
		switch {
		case h.Goals.IsForeign(name):
			host.Reason = "its monitor belongs to another cluster; restart it with --rejoin to stop its processes and join this one"
		case host.Witness && host.State != aggregate.Up:
			if host.State, host.Reason = h.Voters.State(name), "a witness, which needs no monitor"; host.State != aggregate.Up {
				host.Reason = "a witness, whose decider casts no vote"
			} else if planner.HasWork(name) {
				host.Reason += "; without one it does not count as an observer"
			}
		case host.State == aggregate.Crashed && !planner.HasWork(name):
			host.Reason += "; it has no process, check or decider, so you may remove it from the definition"
		}
		s.Hosts = append(s.Hosts, host)
	}
}

func addMonitor(s *api.Status, host *api.Host, monitor wire.MonitorInfo, wall int64) {
	host.MonitorPID, host.GuardPID, host.Containment, host.Version = monitor.PID, monitor.GuardPID, monitor.Containment, monitor.Release
	if monitor.Fault != "" {
		host.Reason = monitor.Fault
	}
	if vote := monitor.Vote; vote.Warnings != "" {
		host.Doubts = &api.Doubts{Index: vote.Index, Warnings: strings.Split(vote.Warnings, "\n")}
	}
	if condition := monitor.Condition; condition != nil {
		host.UnfitFor = condition.Lacks
		if condition.Unguarded != "" {
			warnIfRoom(s, "host %s: %s", host.Name, condition.Unguarded)
		}
	}
	host.KeysExpire = warnOfDaemon(s, wire.MonitorOn(host.Name), monitor.Trouble, monitor.KeysExpire, wall)
}

func leaseOf(logged *recovery.Host) api.Lease {
	switch {
	case logged.Lease != recovery.Granted:
		return api.Lease(logged.Lease.String())
	case logged.View.Holds == logged.Epoch && logged.State == aggregate.Up:
		return api.LeaseHeld
	}
	return api.LeaseNone
}

// withOutdatedFile names, of the monitors that s shows, those whose file should be replaced.
func (h Hosts) withOutdatedFile(s *api.Status) (peers []string) {
	for _, host := range s.Hosts {
		if host.MonitorPID != 0 && h.Cluster.IsOutdated(h.Rows.Last(host.Name).Monitor.FileDigest) {
			peers = append(peers, string(wire.MonitorOn(host.Name)))
		}
	}
	return peers
}
