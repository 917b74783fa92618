package recovery

import (
	"maps"
	"slices"

	"coppice/apptree"
)

// unsettledHosts holds the hosts whose lease needs attention: it is not granted, the monitor
// has given it up, or placement waits for it. Only these have timers, so an entry
// need not look at the others.
type unsettledHosts struct{ names map[apptree.HostName]bool }

// reset derives the set from all records.
func (u *unsettledHosts) reset(hosts map[apptree.HostName]*Host) {
	u.names = map[apptree.HostName]bool{}
	for name, host := range hosts {
		u.update(name, host)
	}
}

// update must follow every change of a host's lease.
func (u *unsettledHosts) update(name apptree.HostName, host *Host) {
	if host.Lease != Granted || host.LeaseExpected != 0 || host.View.Lapsed == host.Epoch {
		u.names[name] = true
	} else {
		u.forget(name)
	}
}

func (u *unsettledHosts) forget(name apptree.HostName) { delete(u.names, name) }

func (u *unsettledHosts) sorted() []apptree.HostName { return slices.Sorted(maps.Keys(u.names)) }

// addTimers adds the times at which leases.advance has something to do.
func (u *unsettledHosts) addTimers(records *records, due *deadline) {
	for name := range u.names {
		host := records.host(name)
		due.add(host.Due)
		due.add(host.LeaseExpected)
		due.add(host.StopBy)
	}
}
