package recovery

import "coppice/apptree"

// These methods of leases carry out what an operator orders.

// orderFence is an operator's fence command. It revokes the host's lease, and has its
// power cut if it has a fence agent.
func (l *leases) orderFence(name apptree.HostName) {
	host := l.records.host(name)
	host.Condemned, host.FenceError = l.layout.hostSpec(name).Fence != nil, ""
	switch {
	case host.Lease == Granted:
		l.revoke(name, "an operator fenced it")
	case host.Lease == Fenced && host.Condemned:
		host.Lease = Expired
	case host.Condemned && host.Call == nil:
		host.Due = 0
	}
	l.hostChanged(name)
}

// confirmOff is an operator's word that a host is off.
func (l *leases) confirmOff(name apptree.HostName) {
	host := l.records.host(name)
	if host.Lease == Granted {
		l.revoke(name, "an operator says that it is off")
	}
	// The agent of an outstanding call may still cut the power, so the call is kept.
	call, due := host.Call, host.Due
	if l.fence(name, "an operator says that it is off", true); call != nil {
		host.Call, host.Due = call, due
	}
	l.hostChanged(name)
}

// revokeAfterRescue gives every host an epoch beyond any that the lost deciders can have
// granted, and revokes it.
func (l *leases) revokeAfterRescue() {
	for _, name := range l.layout.definition().HostOrder {
		host := l.records.host(name)
		host.Epoch, host.Call, host.Due = l.records.index(), nil, 0
		l.revoke(name, "the cluster was rescued")
		l.hostChanged(name)
	}
}
