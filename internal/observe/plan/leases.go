package plan

import (
	"fmt"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/lease"
	"coppice/recovery"
)

// revokeLeases revokes the leases of the hosts that are not heard, where the planner
// waits for that.
func (r *run) revokeLeases() bool {
	var entry recovery.Entry
	var step *api.Step
	for _, name := range r.cluster.def().HostOrder {
		if event := r.cluster.leaseEvent(recovery.Revoke, name); r.cluster.state().Hosts[name].State == aggregate.Crashed && r.cluster.planner.Takes(event) {
			entry.Leases = append(entry.Leases, event)
			step = r.log.add(api.Step{Action: api.ActRevoke, Host: name,
				Reason: fmt.Sprintf("it has not renewed its lease for %s, so its movable processes count as crashed", r.cluster.def().Cluster.Lease)}, nil)
		}
	}
	if step != nil {
		r.log.barrierAfter(step)
		r.apply(entry, nil)
	}
	return step != nil
}

// advanceLeases takes each host whose lease is in doubt one step further.
func (r *run) advanceLeases() bool {
	var entry recovery.Entry
	r.log.barrier()
	due := r.cluster.now
	for _, name := range r.cluster.planner.Unsettled() {
		if r.cluster.def().Hosts[name] != nil {
			due = max(due, r.advanceLease(name, &entry))
		}
	}
	if entry.Empty() && due == r.cluster.now {
		return false
	}
	r.cluster.now = due
	r.log.barrier()
	r.apply(entry, nil)
	return true
}

// advanceLease adds to the entry the next thing that happens to a host's lease. If
// that is only the passing of time, it returns the time to wait for.
func (r *run) advanceLease(name apptree.HostName, entry *recovery.Entry) (due time.Duration) {
	def := r.cluster.def()
	host, spec := r.cluster.state().Hosts[name], def.Hosts[name]
	takes := func(step recovery.LeaseStep) bool {
		event := r.cluster.leaseEvent(step, name)
		if r.cluster.planner.Takes(event) {
			entry.Leases = append(entry.Leases, event)
		}
		return r.cluster.planner.Takes(event)
	}
	wait := func(format string, args ...any) {
		r.log.add(api.Step{Action: api.ActWait, Host: name, Reason: fmt.Sprintf(format, args...)}, nil)
	}
	switch {
	case r.cluster.reachable(name) && host.Lease == recovery.Granted: // the monitor takes up its new lease
		entry.Hosts = append(entry.Hosts, r.cluster.healthy(name))
	case r.cluster.reachable(name) && host.View.Cleared != host.Epoch && !r.cluster.planner.RunsMovable(name): // it confirms that nothing movable is left
		view := r.cluster.healthy(name)
		view.Lease.Holds, view.Lease.Lapsed, view.Lease.Cleared = 0, host.Epoch, host.Epoch
		entry.Hosts = append(entry.Hosts, view)
	case r.cluster.reachable(name) && host.View.Lapsed == host.Epoch && r.cluster.planner.RunsMovable(name):
		r.endUnleased(name, entry)
	case takes(recovery.Expire):
		wait("until its lease is surely over, %s after its last renewal", lease.Timing(def.Cluster.Lease).Outlast().Round(time.Millisecond))
	case takes(recovery.FenceSucceeded):
		r.log.add(api.Step{Action: api.ActFence, Host: name, Reason: "its fence agent cuts its power, so that no copy can be left"}, nil)
		r.note("The fence agent of %s is taken to succeed. Until it does, nothing starts in place of that host's processes.", name)
		if host.FenceError != "" {
			r.note("The fence agent of %s has failed so far: %s", name, host.FenceError)
		}
		if host.State == aggregate.Up {
			entry.Hosts = append(entry.Hosts, recovery.HostView{Name: name, State: aggregate.Crashed, Lease: host.View, Run: host.Run})
		}
	case takes(recovery.CallFence):
	case host.Lease == recovery.Expired && host.Due != 0:
		if spec.Fence == nil {
			wait("for its watchdog to reset it, %s more", max(host.Due-r.cluster.now, 0).Round(time.Millisecond))
		}
		return max(host.Due, r.cluster.now+1)
	case host.StopBy != 0:
		return max(host.StopBy, r.cluster.now+1)
	}
	return 0
}

// endUnleased has a monitor whose lease has lapsed end the movable processes that
// no goal stops, such as paused ones.
func (r *run) endUnleased(host apptree.HostName, entry *recovery.Entry) {
	for _, n := range slices.Backward(r.cluster.def().Nodes) {
		if process := r.cluster.state().Processes[n.Name]; process != nil && process.Live() && process.Host == host && process.Epoch != 0 {
			r.log.add(api.Step{Action: api.ActStop, Name: n.Name, Host: host, Reason: "its host's lease has lapsed, so its monitor stops it"}, nil)
			entry.Processes = append(entry.Processes, r.cluster.observation(n.Name, aggregate.Down))
		}
	}
}
