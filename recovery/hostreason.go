package recovery

import (
	"fmt"

	"coppice/aggregate"
	"coppice/apptree"
)

// hostDescriber puts the state of a host into words. It changes no record.
type hostDescriber struct {
	layout    *layout
	records   *records
	fencing   *fencePolicy
	watchdogs *watchdogs
}

// reason names the most pressing thing that is wrong with a host, and is empty if nothing
// is.
func (d *hostDescriber) reason(name apptree.HostName) string {
	host, spec := d.records.host(name), d.layout.hostSpec(name)
	switch {
	case host.Call != nil:
		return fmt.Sprintf("its lease is over; decider %s is running its fence agent", host.Call.By)
	case host.Lease == Expired && host.FenceError != "" && !d.fencing.needsFencing(name):
		return fmt.Sprintf("its fence agent failed; `coppice fence %s` tries it again (%s)", name, host.FenceError)
	case host.Lease == Expired && spec.Fence != nil && d.fencing.whyNotFence(name) != "":
		return "its lease is over; " + d.fencing.whyNotFence(name)
	case host.Lease == Expired && host.FenceError != "":
		return fmt.Sprintf("its fence agent failed, so nothing starts in its place; it is tried again (%s)", host.FenceError)
	case host.Lease == Expired && spec.Fence != nil:
		return "its lease is over; waiting for its fence agent"
	case host.Lease == Expired && host.reportsSurvivor():
		return "its lease is over, but its monitor says that a movable process still runs; waiting for that to end, or for its watchdog"
	case host.Lease == Expired:
		return fmt.Sprintf("its lease is over; waiting %s for its watchdog", d.watchdogs.resetWait(name))
	case host.Lease == Revoked && host.State == aggregate.Up && host.View.Lapsed == host.Epoch:
		return "its lease is revoked; waiting for its monitor to end the movable processes"
	case host.Lease == Revoked:
		return "its lease is revoked; waiting until it has run out"
	case host.Lease == Fenced:
		return "fenced; it is re-admitted when its monitor reports that the old copies are gone"
	case host.State == aggregate.Crashed:
		return "the deciders do not hear its monitor"
	case host.State == aggregate.Unknown:
		return "its monitor has not been heard from yet"
	case host.View.Leaving:
		return "it is shutting down"
	case host.View.Unfit:
		return "its monitor cannot write to its store, and so starts nothing"
	case d.records.condition(name).Unguarded != "":
		return d.records.condition(name).Unguarded
	case host.Drained:
		return fmt.Sprintf("drained; `coppice undrain %s` lets it take movable processes again", name)
	}
	return d.records.unfitness(name)
}
