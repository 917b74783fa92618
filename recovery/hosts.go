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

const (
	firstFenceRetry = time.Second
	lastFenceRetry  = 30 * time.Second
)

func (p *Planner) seeDecider(view DeciderView) {
	if decider := p.state.Deciders[view.Name]; decider != nil && decider.State != view.State {
		decider.State = view.State
		if host := p.state.Hosts[view.Name]; host != nil && view.State == aggregate.Up {
			host.Off = false
		}
		reason := map[aggregate.State]string{
			aggregate.Crashed:   "the other deciders do not hear it",
			aggregate.Untrusted: "it casts no vote",
		}[view.State]
		p.events.emit(Event{Subject: AboutDecider, Name: string(view.Name), State: view.State, Reason: reason})
	}
}

func (p *Planner) seeHost(view HostView) {
	host := p.state.Hosts[view.Name]
	if host == nil {
		return
	}
	arrives := view.State == aggregate.Up && host.State != aggregate.Up
	switch {
	case view.State != aggregate.Up || view.Lease.Holds == host.Epoch || !p.layout.takesMovable(view.Name):
		host.LeaseExpected = 0
	case host.Lease == Granted && (arrives || host.View.Holds == host.Epoch):
		host.LeaseExpected = p.state.Time + p.layout.definition().Cluster.Lease
	}
	if view.Lease.Leaving && !host.View.Leaving {
		cause := fmt.Sprintf("host %s is shutting down", view.Name)
		p.trails.tell(view.Name, HostLeaving, "it is shutting down")
		p.incidents.during(&Incident{Event: p.events.newest()}, func() {
			p.recoveries.evict(p.layout.runnableOn(view.Name), func(process *Process) bool { return process.Host == view.Name }, cause)
		})
	}
	host.View, host.Run = view.Lease, view.Run
	host.Readmitted = host.Readmitted && view.Lease.Holds != host.Epoch
	if host.State != view.State {
		host.State = view.State
		p.trails.emit(view.Name, Event{Reason: p.hostDescriber.reason(view.Name), UnheardBy: view.UnheardBy})
	}
	p.hostChanged(view.Name)
}

// HasWork reports whether any process may run on the host, or is checked from it.
func (p *Planner) HasWork(host apptree.HostName) bool { return p.layout.hasWork(host) }

// Lookup finds an application or process, or suggests the nearest name.
func (p *Planner) Lookup(name apptree.Name) (*apptree.Node, error) { return p.layout.lookup(name) }

// LookupHost finds a host's record, or suggests the nearest name.
func (p *Planner) LookupHost(name apptree.HostName) (*Host, error) {
	if err := p.layout.checkHost(name); err != nil {
		return nil, err
	}
	return p.state.Hosts[name], nil
}

// RunsMovable reports whether a movable process may be running on the host now.
func (p *Planner) RunsMovable(host apptree.HostName) bool { return p.records.runsMovable(host) }

// Unsettled lists, in order, the hosts whose lease is not granted or not yet held.
func (p *Planner) Unsettled() []apptree.HostName { return p.unsettled.sorted() }

// Takes reports whether an entry with this event would change anything.
func (p *Planner) Takes(event LeaseEvent) bool { return p.takes(event) }

func (p *Planner) takes(event LeaseEvent) bool {
	host := p.state.Hosts[event.Host]
	if host == nil || host.Epoch != event.Epoch {
		return false
	}
	switch event.Step {
	case Revoke:
		return host.Lease == Granted && p.fencing.needsFencing(event.Host)
	case Expire:
		spec := p.layout.hostSpec(event.Host)
		return host.Lease == Revoked && spec != nil && (!host.reportsSurvivor() || spec.Fence != nil || spec.Watchdog != "")
	case CallFence:
		return host.Lease == Expired && p.layout.hostSpec(event.Host).Fence != nil && host.Call == nil && host.Due == 0 &&
			p.fencing.needsFencing(event.Host) && p.fencing.whyNotFence(event.Host) == ""
	case FenceSucceeded, FenceFailed:
		return host.Call != nil && *host.Call == FenceCall{Number: event.Call, By: event.By}
	}
	return false
}

// defies reports whether the host's monitor is heard to say that a copy will
// not die. Against that, no passing of time proves anything.
func (h *Host) reportsSurvivor() bool {
	return h.State == aggregate.Up && h.View.Lapsed == h.Epoch && h.View.Cleared != h.Epoch
}

func (p *Planner) stepLease(event LeaseEvent) {
	if !p.takes(event) {
		return
	}
	name := event.Host
	switch event.Step {
	case Revoke:
		p.revoke(name, "it has not renewed its lease")
	case Expire:
		p.expire(name)
	case CallFence:
		host := p.state.Hosts[name]
		host.Call = &FenceCall{Number: event.Call, By: event.By}
		host.Due = p.state.Time + p.layout.hostSpec(name).Fence.Timeout + 2*FenceSlack
		p.trails.tell(name, HostFenceCalled, p.hostDescriber.reason(name))
	case FenceSucceeded:
		p.fence(name, "its power was cut", true)
	case FenceFailed:
		p.fenceFailed(name, event.Reason)
	}
	p.hostChanged(name)
}

// revoke counts the host's movable processes as crashed, so that what depends
// on them stops while the lease runs out. They are not gone yet.
func (p *Planner) revoke(name apptree.HostName, why string) {
	host := p.state.Hosts[name]
	host.Lease, host.LeaseExpected = Revoked, 0
	p.changes.leaseChanged(name)
	p.trails.tell(name, HostRevoked, fmt.Sprintf("epoch %d is revoked: %s", host.Epoch, why))
	p.reports.loseHost(name, false, Observation{Reason: fmt.Sprintf("host %s lost its lease", name)})
}

func (p *Planner) expire(name apptree.HostName) {
	host, spec := p.state.Hosts[name], p.layout.hostSpec(name)
	host.Condemned = host.Condemned && spec.Fence != nil
	if spec.Fence == nil && spec.Watchdog == "" || !p.records.runsMovable(name) && !host.Condemned {
		p.fence(name, "its lease is over", false)
		return
	}
	host.Lease = Expired
	if spec.Fence == nil {
		host.Due, host.FenceFailures, host.FenceError = p.state.Time+p.watchdogs.resetWait(name), 0, ""
	} else if p.records.follows(SickHostRules) {
		host.StopBy = p.state.Time + p.fencing.longestStop(name)
	}
	p.trails.tell(name, HostExpired, p.hostDescriber.reason(name))
}

// fence counts the movable processes of a host as gone, and if it is off the pinned ones too.
func (p *Planner) fence(name apptree.HostName, how string, off bool) {
	host := p.state.Hosts[name]
	host.Lease, host.Call, host.Due, host.FenceFailures, host.FenceError = Fenced, nil, 0, 0, ""
	host.Condemned, host.StopBy = false, 0
	host.Off = off && p.records.follows(SickHostRules)
	p.changes.leaseChanged(name)
	p.trails.emit(name, Event{Code: HostFenced, Off: off, Reason: "fenced: " + how})
	p.reports.loseHost(name, off, Observation{Gone: true, Reason: fmt.Sprintf("host %s was fenced: %s", name, how)})
}

func (p *Planner) fenceFailed(name apptree.HostName, why string) {
	host := p.state.Hosts[name]
	host.Call, host.FenceError, host.Condemned = nil, why, false
	host.Due = p.state.Time + min(firstFenceRetry<<min(host.FenceFailures, 10), lastFenceRetry)
	host.FenceFailures++
	p.trails.tell(name, HostFenceFailed, p.hostDescriber.reason(name))
}

// tendHosts takes the steps that need no event: those of timers, and those
// that follow from a monitor's own word.
func (p *Planner) tendHosts() {
	now := p.state.Time
	for _, name := range p.unsettled.sorted() {
		host := p.state.Hosts[name]
		before := *host
		if host.LeaseExpected <= now {
			host.LeaseExpected = 0
		}
		if host.StopBy <= now {
			host.StopBy = 0
		}
		if host.Due != 0 && host.Due <= now {
			p.hostDue(name)
		}
		if host.Lease == Expired && host.Due == 0 && p.layout.hostSpec(name).Fence == nil && !p.watchdogs.outlivesItsLease(name) {
			p.expire(name) // a new definition has taken its fence agent away
		}
		if host.Lease == Granted && host.View.Lapsed == host.Epoch {
			p.revoke(name, "its monitor reports that the lease lapsed")
		}
		if host.Lease != Granted && host.State == aggregate.Up && host.View.Cleared == host.Epoch &&
			host.Call == nil && !host.Condemned && !p.records.runsMovable(name) {
			host.Epoch, host.Lease, host.Readmitted = host.Epoch+1, Granted, true
			host.Due, host.FenceFailures, host.FenceError, host.StopBy, host.Off = 0, 0, "", 0, false
			if p.layout.takesMovable(name) {
				host.LeaseExpected = now + p.layout.definition().Cluster.Lease
			}
			p.changes.leaseChanged(name)
			p.trails.tell(name, HostReadmitted, fmt.Sprintf("re-admitted with epoch %d: its old copies are gone", host.Epoch))
		}
		if *host != before {
			p.hostChanged(name)
		}
	}
}

func (p *Planner) hostDue(name apptree.HostName) {
	host, spec := p.state.Hosts[name], p.layout.hostSpec(name)
	host.Due = 0
	switch {
	case host.Call != nil:
		p.fenceFailed(name, fmt.Sprintf("decider %s gave no result in time", host.Call.By))
	case host.Lease == Expired && spec.Fence == nil && host.reportsSurvivor():
		host.Due = p.state.Time + p.watchdogs.resetWait(name)
	case host.Lease == Expired && spec.Fence == nil && host.FenceFailures == 0:
		// A host that is idle does not reset, so this proves nothing about pinned processes.
		p.fence(name, "its lease is over and its watchdog time has passed", false)
	}
}

func (p *Planner) hostChanged(name apptree.HostName) {
	p.unsettled.update(name, p.state.Hosts[name])
	p.agenda.touchHost(name)
}

// HostReason says what, if anything, is amiss with one of the HostNames.
func (p *Planner) HostReason(name apptree.HostName) string { return p.hostDescriber.reason(name) }
