package decider

import (
	"maps"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

// leases is the part of a decider that grants, revokes and fences.
type leases struct {
	grantor *lease.Grantor
	// longest is the longest lease that may be out. A restarted decider must
	// outwait it, so no more than grantable is granted until it is durable.
	longest, grantable lease.Timing
	longestMark        writebatch.Mark
	// shortenedAt is when a lease longer than the present one could last be granted.
	shortenedAt time.Duration

	// settled is the view's Settled; settling is the next, due at settlesAt.
	settled, settling uint64
	settlingMark      writebatch.Mark
	settlesAt         time.Duration

	// revokedMark is what must be durable before a host's lease is called over.
	revokedMark map[apptree.HostName]writebatch.Mark
	calls       map[apptree.HostName]*fenceCall
	// announcements goes into the view. It is replaced, never changed.
	announcements []recovery.LeaseEvent
	leaseAlarm    alarm
	quorate       quorumClock
}

func newLeases() leases {
	return leases{revokedMark: map[apptree.HostName]writebatch.Mark{}, calls: map[apptree.HostName]*fenceCall{}}
}

// FenceOrder has the shell run a host's fence agent, within its timeout.
type FenceOrder struct {
	Host  apptree.HostName
	Call  uint64
	Fence apptree.Fence
}

// fenceCall is this decider's request for a call, and later its result.
type fenceCall struct {
	event   recovery.LeaseEvent
	askedAt time.Duration
	running bool
}

// renew answers a monitor at once. It touches no disk and needs no consensus.
func (d *Decider) renew(host apptree.HostName, renew wire.Renew) {
	grant := wire.Grant{Epoch: renew.Epoch, SentAt: renew.SentAt}
	if d.log != nil && renew.Epoch != 0 && renew.Cluster == d.cluster && d.grantable > 0 && !d.outcast() &&
		renew.SeatedAt >= d.planner.State().SeatedAt {
		// An epoch that this decider has not heard of yet is one that it has not revoked.
		logged := d.planner.State().Hosts[host]
		if renew.Epoch > logged.Epoch || renew.Epoch == logged.Epoch && logged.Lease == recovery.Granted {
			timing := min(d.Timing(), d.grantable)
			d.grantor.Grant(d.now, host, timing)
			grant.Duration = timing.Lease()
		}
	}
	d.links.Hint(wire.MonitorOn(host), wire.Message{Lamport: d.lamport, Grant: &grant})
}

func (d *Decider) leaseChanged(host apptree.HostName) {
	d.owed[host] = true
	if logged := d.planner.State().Hosts[host]; logged != nil && logged.Lease == recovery.Revoked {
		d.revokedMark[host] = d.journal.Sync()
	} else {
		delete(d.revokedMark, host)
	}
}

// tendLeases works out what this decider announces.
func (d *Decider) tendLeases() {
	d.tendLongest()
	d.leaseAlarm, d.announcements = 0, nil
	d.tendSeats()
	d.quorate.note(d.now, d.hasQuorum())
	unsettled := d.planner.Unsettled()
	maps.DeleteFunc(d.calls, func(host apptree.HostName, call *fenceCall) bool {
		return !call.running && !slices.Contains(unsettled, host)
	})
	for _, host := range unsettled {
		logged := d.planner.State().Hosts[host]
		mark, revoked := d.revokedMark[host]
		if revoked && logged.Lease == recovery.Revoked && d.journal.Durable(mark) && d.leaseAlarm.passed(d.now, d.grantor.OverAt(host)) {
			d.announcements = append(d.announcements, recovery.LeaseEvent{Step: recovery.Expire, Host: host, Epoch: logged.Epoch})
		}
		if call := d.tendCall(host, logged); call != nil && !call.running {
			d.announcements = append(d.announcements, call.event)
		}
	}
}

func (d *Decider) tendLongest() {
	timing := d.Timing()
	if timing > d.longest || timing < d.longest && d.now > d.shortenedAt+d.longest.Outlast() && d.now > d.started+d.longest.Outlast() {
		d.longest, d.grantable = timing, min(d.grantable, timing)
		d.journal.Put(d.now, leaseKey, wire.Encode(timing.Lease()))
		d.longestMark = d.journal.Sync()
	}
	if d.journal.Durable(d.longestMark) {
		d.grantable = d.longest
	}
}

// tendCall asks for a call of the host's fence agent, and runs the agent if the
// log says so soon enough. A decider that was held up must not cut the power of
// a host that has long been re-admitted.
func (d *Decider) tendCall(host apptree.HostName, logged *recovery.Host) *fenceCall {
	call := d.calls[host]
	fresh := call != nil && call.event.Step == recovery.CallFence && d.now-call.askedAt < recovery.FenceSlack
	request := recovery.LeaseEvent{Step: recovery.CallFence, Host: host, Epoch: logged.Epoch, By: d.cfg.Self}
	switch ours := logged.Call != nil && logged.Call.By == d.cfg.Self; {
	case call != nil && call.running:
	case ours && fresh && call.event.Call == logged.Call.Number && d.Definition().Hosts[host].Fence != nil:
		call.running = true
		d.out.Fences = append(d.out.Fences, FenceOrder{host, call.event.Call, *d.Definition().Hosts[host].Fence})
	case ours && call != nil && call.event.Step != recovery.CallFence && d.planner.Takes(call.event):
	case ours:
		request.Step, request.Call, request.Reason = recovery.FenceFailed, logged.Call.Number, "its decider was restarted or held up"
		d.calls[host] = &fenceCall{event: request}
	case !d.planner.Takes(request) || d.fencer(host, logged) != d.cfg.Self || !logged.Condemned && !d.hostsHadTimeToReturn():
		delete(d.calls, host)
	case !fresh:
		request.Call = uint64(d.cfg.Boot) + uint64(d.now)
		d.calls[host] = &fenceCall{event: request, askedAt: d.now}
	}
	return d.calls[host]
}

// fencer chooses who runs a host's agent: another decider after each failure,
// and the host's own only if there is no other.
func (d *Decider) fencer(host apptree.HostName, logged *recovery.Host) apptree.HostName {
	able := slices.DeleteFunc(slices.Clone(d.members), func(name apptree.HostName) bool {
		return name == host || d.deciderState(name) != aggregate.Up
	})
	if len(able) == 0 {
		return d.cfg.Self
	}
	return able[logged.FenceFailures%len(able)]
}

// Fenced answers a FenceOrder.
func (d *Decider) Fenced(now time.Duration, order FenceOrder, err error) {
	d.advance(now)
	if call := d.calls[order.Host]; call != nil && call.event.Call == order.Call {
		call.running, call.event.Step = false, recovery.FenceSucceeded
		if err != nil {
			call.event.Step, call.event.Reason = recovery.FenceFailed, err.Error()
		}
	}
}

// leaseEvents returns the steps that the deciders' views justify.
func (d *Decider) leaseEvents() (events []recovery.LeaseEvent) {
	for _, host := range slices.Sorted(maps.Keys(d.suspected)) {
		revoke := recovery.LeaseEvent{Step: recovery.Revoke, Host: host, Epoch: d.planner.State().Hosts[host].Epoch}
		if d.planner.Takes(revoke) && d.leaseAlarm.passed(d.now, d.grantor.EndsAt(host)) {
			events = append(events, revoke)
		}
	}
	announced := map[recovery.LeaseEvent]int{}
	for _, name := range d.members {
		view := d.viewOf(name)
		if view == nil {
			continue
		}
		for _, event := range view.Leases {
			announced[event]++
			enough := event.Step == recovery.Expire && announced[event] == d.quorum() || event.By == name
			if enough && event.Step != recovery.Revoke && d.planner.Takes(event) {
				events = append(events, event)
			}
		}
	}
	return events
}
