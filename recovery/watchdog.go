package recovery

import (
	"time"

	"coppice/apptree"
)

// watchdogs works out the times that depend on a host's watchdog. The deciders always wait
// longer for a reset than the guard may put it off.
type watchdogs struct {
	layout  *layout
	records *records
	changes *changeSet
}

// grantReprieve lets the guard feed the watchdog beyond the lease's end, for as long as an
// agent may need to stop its resource. The guard feeds four times in each timeout, so the
// device itself covers three quarters of one. A reprieve never shrinks, since a host that
// is cut off goes by the last one that it heard of.
func (w *watchdogs) grantReprieve(n *apptree.Node) {
	process := w.records.process(n)
	if !w.records.follows(SickHostRules) || !traitsOf(n.Process).stoppedOnlyByAgent || !w.records.runsLeased(n, process.Host) {
		return
	}
	spec := w.layout.hostSpec(process.Host)
	needed := stopTime(n, process) + stopSlack - spec.WatchdogTimeout*3/4
	// Once the lease is revoked, the wait for the watchdog may have been worked out.
	if spec.Watchdog != "" && needed > process.Reprieve && w.records.host(process.Host).Lease == Granted {
		process.Reprieve = needed
		w.changes.goalChanged(n.Name)
	}
}

func (w *watchdogs) grantReprieves() {
	for _, n := range w.layout.nodes() {
		if n.Process != nil {
			w.grantReprieve(n)
		}
	}
}

// resetWait is how long after its lease a host is sure to have been reset, if
// a movable process was left. It allows for a device whose clock is slow.
func (w *watchdogs) resetWait(name apptree.HostName) time.Duration {
	var reprieve time.Duration
	for _, n := range w.records.leasedOn(name) {
		reprieve = max(reprieve, w.records.process(n).Reprieve)
	}
	wait := reprieve + w.layout.hostSpec(name).WatchdogTimeout
	return wait + wait/10
}

// outlivesItsLease reports whether a copy is known to run on a host that no watchdog will reset.
func (w *watchdogs) outlivesItsLease(name apptree.HostName) bool {
	return w.records.follows(SickHostRules) && w.records.host(name).reportsSurvivor() && w.layout.hostSpec(name).Watchdog == ""
}
