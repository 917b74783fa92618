package leasing

import (
	"time"

	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/hosts"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

// Expiry takes a lost host's lease through its steps. This decider announces that
// the lease is over once its revocation is durable here and the last grant has run
// out. The log is told so only when a majority announces it.
type Expiry struct {
	cluster  *agreed.Cluster
	store    *store.Store
	voters   *quorum.Voters
	combined *hosts.Combined
	grants   *Grants
	calls    *FenceCalls

	// revokedMark is durable once the store has the entry that revoked a host's lease.
	revokedMark map[apptree.HostName]writebatch.Mark
	// announcements goes into messages, so it is replaced and never changed.
	announcements []recovery.LeaseEvent
	alarm         steptime.Alarm
}

// NewExpiry announces nothing. It must be given each host through LeaseChanged.
func NewExpiry(clock *steptime.Clock, cluster *agreed.Cluster, store *store.Store, voters *quorum.Voters,
	combined *hosts.Combined, grants *Grants, calls *FenceCalls,
) *Expiry {
	return &Expiry{
		cluster: cluster, store: store, voters: voters, combined: combined, grants: grants, calls: calls,
		revokedMark: map[apptree.HostName]writebatch.Mark{}, alarm: steptime.NewAlarm(clock),
	}
}

// LeaseChanged looks at a host's lease in the log. The same entry may have removed the host.
func (e *Expiry) LeaseChanged(host apptree.HostName) {
	if logged := e.cluster.State().Hosts[host]; logged != nil && logged.Lease == recovery.Revoked {
		e.revokedMark[host] = e.store.Sync()
	} else {
		delete(e.revokedMark, host)
	}
}

// Update works out the Announcements about the planner's unsettled hosts.
// FenceCalls must be updated first.
func (e *Expiry) Update(unsettled []apptree.HostName) {
	e.alarm.Reset()
	e.announcements = nil
	for _, host := range unsettled {
		logged := e.cluster.State().Hosts[host]
		mark, revoked := e.revokedMark[host]
		if revoked && logged.Lease == recovery.Revoked && e.store.Durable(mark) && e.alarm.Passed(e.grants.OverAt(host)) {
			e.announcements = append(e.announcements, recovery.LeaseEvent{Step: recovery.Expire, Host: host, Epoch: logged.Epoch})
		}
		if event, ok := e.calls.Announcement(host); ok {
			e.announcements = append(e.announcements, event)
		}
	}
}

// Announcements returns what this decider's view says of leases and fence calls.
func (e *Expiry) Announcements() []recovery.LeaseEvent { return e.announcements }

// Deadline returns when Update or Events may have more.
func (e *Expiry) Deadline() (time.Duration, bool) { return e.alarm.Deadline() }

// Events returns the steps that the deciders' views justify and the log lacks: to
// revoke a suspected host that has stopped renewing, to expire a lease on a
// majority's word, and what each decider says of its own fence calls.
func (e *Expiry) Events() (events []recovery.LeaseEvent) {
	planner := e.cluster.Planner()
	for _, host := range e.combined.Suspected() {
		revoke := recovery.LeaseEvent{Step: recovery.Revoke, Host: host, Epoch: planner.State().Hosts[host].Epoch}
		if planner.Takes(revoke) && e.alarm.Passed(e.grants.EndsAt(host)) {
			events = append(events, revoke)
		}
	}
	announced := map[recovery.LeaseEvent]int{}
	for _, name := range e.cluster.Members() {
		view := e.voters.ViewOf(name)
		if view == nil {
			continue
		}
		for _, event := range view.Leases {
			announced[event]++
			enough := event.Step == recovery.Expire && announced[event] == e.cluster.Quorum() || event.By == name
			if enough && event.Step != recovery.Revoke && planner.Takes(event) {
				events = append(events, event)
			}
		}
	}
	return events
}
