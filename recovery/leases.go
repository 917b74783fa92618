package recovery

import (
	"fmt"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// FenceSlack is how long after asking for a call a decider may still run the
// agent. A call is given up twice that long after the agent's own timeout.
const FenceSlack = 2 * time.Second

// A failed call of a fence agent is repeated after a delay that doubles between these.
const (
	firstFenceRetry = time.Second
	lastFenceRetry  = 30 * time.Second
)

// leases takes each host's epoch from Granted to Fenced, and on to the next epoch. A
// movable process counts as gone only when its monitor says so or its host is fenced, and
// a host gets a new epoch only when nothing of the old one runs. That is what keeps a
// process from running twice.
type leases struct {
	layout        *layout
	records       *records
	events        *eventLog
	changes       *changeSet
	agenda        *agenda
	trails        *trails
	incidents     *incidents
	recoveries    *recoveries
	unsettled     *unsettledHosts
	fencing       *fencePolicy
	watchdogs     *watchdogs
	hostDescriber *hostDescriber
	reports       *reports
}

// seeHost takes a new view of a host.
func (l *leases) seeHost(view HostView) {
	host := l.records.host(view.Name)
	if host == nil {
		return
	}
	arrives := view.State == aggregate.Up && host.State != aggregate.Up
	switch {
	case view.State != aggregate.Up || view.Lease.Holds == host.Epoch || !l.layout.takesMovable(view.Name):
		host.LeaseExpected = 0
	case host.Lease == Granted && (arrives || host.View.Holds == host.Epoch):
		host.LeaseExpected = l.records.now() + l.layout.definition().Cluster.Lease
	}
	if view.Lease.Leaving && !host.View.Leaving {
		cause := fmt.Sprintf("host %s is shutting down", view.Name)
		l.trails.tell(view.Name, HostLeaving, "it is shutting down")
		l.incidents.during(&Incident{Event: l.events.newest()}, func() {
			l.recoveries.evict(l.layout.runnableOn(view.Name), func(process *Process) bool { return process.Host == view.Name }, cause)
		})
	}
	if view.Run.ID != host.Run.ID && l.records.follows(ServiceRules) {
		host.RunSince = l.records.index()
	}
	host.View, host.Run = view.Lease, view.Run
	host.Readmitted = host.Readmitted && view.Lease.Holds != host.Epoch
	if host.State != view.State {
		host.State = view.State
		if !l.isSilenceExpected(view) {
			l.trails.emit(view.Name, Event{Reason: l.hostDescriber.reason(view.Name), UnheardBy: view.UnheardBy})
		}
	}
	l.hostChanged(view.Name)
}

// isSilenceExpected reports whether the view only says that a witness has no monitor.
func (l *leases) isSilenceExpected(view HostView) bool {
	host := l.records.host(view.Name)
	return l.records.follows(ServiceRules) && view.State == aggregate.Crashed && !host.hadMonitor() && !l.layout.needsMonitor(view.Name, host)
}

// hadMonitor reports whether the log has ever known of a monitor on the host.
func (h *Host) hadMonitor() bool { return h != nil && h.Run != MonitorRun{} }

// takes reports whether the step is one that the lease can take now. A late or repeated
// one is not.
func (l *leases) takes(event LeaseEvent) bool {
	host := l.records.host(event.Host)
	if host == nil || host.Epoch != event.Epoch {
		return false
	}
	switch event.Step {
	case Revoke:
		return host.Lease == Granted && l.fencing.needsFencing(event.Host)
	case Expire:
		spec := l.layout.hostSpec(event.Host)
		return host.Lease == Revoked && spec != nil && (!host.reportsSurvivor() || spec.Fence != nil || spec.Watchdog != "")
	case CallFence:
		return host.Lease == Expired && l.layout.hostSpec(event.Host).Fence != nil && host.Call == nil && host.Due == 0 &&
			l.fencing.needsFencing(event.Host) && l.fencing.whyNotFence(event.Host) == ""
	case FenceSucceeded, FenceFailed:
		return host.Call != nil && *host.Call == FenceCall{Number: event.Call, By: event.By}
	}
	return false
}

// reportsSurvivor reports whether the host's monitor is heard, and says that a process of
// its lapsed epoch still runs. While it does, no timeout proves that the process is gone.
func (h *Host) reportsSurvivor() bool {
	return h.State == aggregate.Up && h.View.Lapsed == h.Epoch && h.View.Cleared != h.Epoch
}

func (l *leases) step(event LeaseEvent) {
	if !l.takes(event) {
		return
	}
	name := event.Host
	switch event.Step {
	case Revoke:
		l.revoke(name, "it has not renewed its lease")
	case Expire:
		l.expire(name)
	case CallFence:
		host := l.records.host(name)
		host.Call = &FenceCall{Number: event.Call, By: event.By}
		host.Due = l.records.now() + l.layout.hostSpec(name).Fence.Timeout + 2*FenceSlack
		l.trails.tell(name, HostFenceCalled, l.hostDescriber.reason(name))
	case FenceSucceeded:
		l.fence(name, "its power was cut", true)
	case FenceFailed:
		l.fenceFailed(name, event.Reason)
	}
	l.hostChanged(name)
}

// revoke counts the host's movable processes as crashed, so that what depends
// on them stops while the lease runs out. They are not gone yet.
func (l *leases) revoke(name apptree.HostName, why string) {
	host := l.records.host(name)
	host.Lease, host.LeaseExpected = Revoked, 0
	l.changes.leaseChanged(name)
	l.trails.tell(name, HostRevoked, fmt.Sprintf("epoch %d is revoked: %s", host.Epoch, why))
	l.reports.loseHost(name, false, Observation{Reason: fmt.Sprintf("host %s lost its lease", name)})
}

// expire ends a lease. The host is then fenced, unless it must wait for its fence agent or
// watchdog.
func (l *leases) expire(name apptree.HostName) {
	host, spec := l.records.host(name), l.layout.hostSpec(name)
	host.Condemned = host.Condemned && spec.Fence != nil
	if spec.Fence == nil && spec.Watchdog == "" || !l.records.runsMovable(name) && !host.Condemned {
		l.fence(name, "its lease is over", false)
		return
	}
	host.Lease = Expired
	if spec.Fence == nil {
		host.Due, host.FenceFailures, host.FenceError = l.records.now()+l.watchdogs.resetWait(name), 0, ""
	} else if l.records.follows(SickHostRules) {
		host.StopBy = l.records.now() + l.fencing.longestStop(name)
	}
	l.trails.tell(name, HostExpired, l.hostDescriber.reason(name))
}

// fence counts the movable processes of a host as gone, and if it is off the pinned ones too.
func (l *leases) fence(name apptree.HostName, how string, off bool) {
	host := l.records.host(name)
	host.Lease, host.Call, host.Due, host.FenceFailures, host.FenceError = Fenced, nil, 0, 0, ""
	host.Condemned, host.StopBy = false, 0
	host.Off = off && l.records.follows(SickHostRules)
	l.changes.leaseChanged(name)
	l.trails.emit(name, Event{Code: HostFenced, Off: off, Reason: "fenced: " + how})
	l.reports.loseHost(name, off, Observation{Gone: true, Reason: fmt.Sprintf("host %s was fenced: %s", name, how)})
}

func (l *leases) fenceFailed(name apptree.HostName, why string) {
	host := l.records.host(name)
	host.Call, host.FenceError, host.Condemned = nil, why, false
	host.Due = l.records.now() + min(firstFenceRetry<<min(host.FenceFailures, 10), lastFenceRetry)
	host.FenceFailures++
	l.trails.tell(name, HostFenceFailed, l.hostDescriber.reason(name))
}

// advance takes the steps that need no event: those of timers, and those that follow from
// what a monitor reports of its own lease.
func (l *leases) advance() {
	now := l.records.now()
	for _, name := range l.unsettled.sorted() {
		host := l.records.host(name)
		before := *host
		if host.LeaseExpected <= now {
			host.LeaseExpected = 0
		}
		if host.StopBy <= now {
			host.StopBy = 0
		}
		if host.Due != 0 && host.Due <= now {
			l.fireTimer(name)
		}
		if host.Lease == Expired && host.Due == 0 && l.layout.hostSpec(name).Fence == nil && !l.watchdogs.outlivesItsLease(name) {
			l.expire(name) // a new definition has taken its fence agent away
		}
		if host.Lease == Granted && host.View.Lapsed == host.Epoch {
			l.revoke(name, "its monitor reports that the lease lapsed")
		}
		if host.Lease != Granted && host.State == aggregate.Up && host.View.Cleared == host.Epoch &&
			host.Call == nil && !host.Condemned && !l.records.runsMovable(name) {
			host.Epoch, host.Lease, host.Readmitted = host.Epoch+1, Granted, true
			host.Due, host.FenceFailures, host.FenceError, host.StopBy, host.Off = 0, 0, "", 0, false
			if l.layout.takesMovable(name) {
				host.LeaseExpected = now + l.layout.definition().Cluster.Lease
			}
			l.changes.leaseChanged(name)
			l.trails.tell(name, HostReadmitted, fmt.Sprintf("re-admitted with epoch %d: its old copies are gone", host.Epoch))
		}
		if *host != before {
			l.hostChanged(name)
		}
	}
}

// fireTimer acts on a Host.Due that has passed.
func (l *leases) fireTimer(name apptree.HostName) {
	host, spec := l.records.host(name), l.layout.hostSpec(name)
	host.Due = 0
	switch {
	case host.Call != nil:
		l.fenceFailed(name, fmt.Sprintf("decider %s gave no result in time", host.Call.By))
	case host.Lease == Expired && spec.Fence == nil && host.reportsSurvivor():
		host.Due = l.records.now() + l.watchdogs.resetWait(name)
	case host.Lease == Expired && spec.Fence == nil && host.FenceFailures == 0:
		// A host that is idle does not reset, so this proves nothing about pinned processes.
		l.fence(name, "its lease is over and its watchdog time has passed", false)
	}
}

// hostChanged must follow every change that leases makes to a host.
func (l *leases) hostChanged(name apptree.HostName) {
	l.unsettled.update(name, l.records.host(name))
	l.agenda.touchHost(name)
}
