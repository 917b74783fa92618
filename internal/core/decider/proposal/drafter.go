package proposal

import (
	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/commands"
	"coppice/internal/core/decider/leasing"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/decider/steptime"
	"coppice/recovery"
)

// Drafter asks each source for its field of an entry. It says nothing of hosts or
// processes unless it hears a majority, and has had time to hear the hosts.
type Drafter struct {
	Clock   *steptime.Clock
	Cluster *agreed.Cluster
	Log     *replica.Log
	Peers   *quorum.Peers
	Voters  *quorum.Voters

	News         *reports.News
	Checks       *reports.Checks
	Vectors      *Vectors
	Expiry       *leasing.Expiry
	Commands     *commands.Queue
	Ballot       *Ballot
	MemberChange *MemberChange
}

// Draft returns an entry, and whether one is due. Unless whole is set, it may stop
// as soon as it knows that one is.
func (d *Drafter) Draft(whole bool) (entry recovery.Entry, due bool) {
	for _, name := range d.Cluster.Members() {
		state, logged := d.Voters.State(name), d.Cluster.State().Deciders[name]
		if state != aggregate.Unknown && logged != nil && logged.State != state {
			entry.Deciders = append(entry.Deciders, recovery.DeciderView{Name: name, State: state})
		}
	}
	if own := d.Voters.OwnView(); !d.Voters.HearsMajority(own) {
		// What a minority suspects of hosts would be stale by the time that it is
		// decided. If those that it does not suspect are too few even once they all
		// vote, it still proposes, so that its rounds fail and it shuts itself down.
		return entry, !d.Cluster.Majority(func(name apptree.HostName) bool { return own.Deciders[name] != aggregate.Crashed })
	}
	if d.awaitsHosts() {
		return entry, false
	}
	if !whole && d.News.HasObservations() {
		return entry, true
	}
	entry.Processes = d.Vectors.Merge(append(d.News.Observations(), d.Checks.Crashes()...))
	entry.Rules, entry.Conditions = d.Peers.RulesToSwitchOn(), d.News.Conditions()
	entry.Hosts, entry.Leases, entry.Commands = d.News.HostViews(), d.Expiry.Events(), d.Commands.Next()
	entry.Ballot, entry.Seat = d.Ballot.Outcome(), d.MemberChange.Next()
	timer := d.Log.TimerDue()
	return entry, !entry.Empty() || timer != 0 && timer <= d.Clock.Now()
}

// awaitsHosts makes a decider that has just started wait until it has an opinion of
// each host that the log has as up. After a power failure the log still says that
// processes are up, and their dependants must not start on that.
func (d *Drafter) awaitsHosts() bool {
	if timing := d.Cluster.Timing(); d.Clock.Now() > d.Clock.Started()+timing.Lease()+timing.Beat() {
		return false
	}
	for name, logged := range d.Cluster.State().Hosts {
		if logged.State == aggregate.Up && d.News.HostState(name) == aggregate.Unknown {
			return true
		}
	}
	return false
}
