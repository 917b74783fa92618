package decider

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// proposing is the part of a decider that turns what it knows into log entries.
type proposing struct {
	// current is this decider's view in the Step under way.
	current *wire.View
	// wantedSince is since when it has had something to propose, or zero.
	wantedSince time.Duration
	// behind says that it knows something that the log does not.
	behind bool
	// ballotSince is when it began to count the votes on the definition of ballotIndex.
	ballotIndex uint64
	ballotSince time.Duration

	// Under DST3: the other deciders' vectors, this one's as last sent, and the
	// hosts that the merged vector suspects.
	vectors        map[apptree.HostName]*wire.Vector
	toldVector     *wire.Vector
	mergedSuspects map[apptree.HostName]bool
}

// timerDue returns when the planner's next timer comes due by this decider's
// clock, or zero.
func (d *Decider) timerDue() time.Duration {
	if at, ok := d.planner.Deadline(); ok {
		return max(at-d.clockOffset, 1)
	}
	return 0
}

// propose offers the log what it lacks, if it is this decider's turn. When it
// lacks nothing, nothing is proposed and nothing is written.
func (d *Decider) propose(wall int64) {
	d.stepAgain = false
	if !d.caughtUp() || d.log.HasEstimate() {
		d.behind = true
		return
	}
	// One that only waits its turn need not list all that it knows, at every step of a storm.
	may := d.current.Abstains == "" && d.listening() && d.mayPropose()
	entry, due := d.draft(may || d.Definition().Cluster.Strategy == apptree.DST3)
	if d.behind = due; !due {
		d.wantedSince = 0
		return
	}
	if d.wantedSince == 0 {
		d.wantedSince = max(d.now, 1)
	}
	if !may {
		return
	}
	d.lamport++
	entry.Time, entry.Wall, entry.Lamport = d.now+d.clockOffset, wall, d.lamport
	d.out.Proposed = wire.Encode(entry)
	var members []fscons.Member
	if entry.Seat != nil {
		members = logMembers(d.planner.MembersAfter(*entry.Seat))
	}
	d.log.Propose(d.now, d.out.Proposed, members)
}

func (d *Decider) draft(whole bool) (entry recovery.Entry, due bool) {
	for _, name := range d.members {
		state, logged := d.deciderState(name), d.planner.State().Deciders[name]
		if state != aggregate.Unknown && logged != nil && logged.State != state {
			entry.Deciders = append(entry.Deciders, recovery.DeciderView{Name: name, State: state})
		}
	}
	if !d.hearsMajority(d.current) {
		// What a minority suspects of hosts would be stale by the time that it is
		// decided. It still proposes, so that it finds out and shuts down.
		return entry, d.missesMajority()
	}
	if d.awaitsHosts() {
		return entry, false
	}
	if !whole && d.hasObservations() {
		return entry, true
	}
	entry.Processes = d.observations()
	if d.Definition().Cluster.Strategy == apptree.DST3 {
		entry.Processes = d.mergeVectors(entry.Processes)
	} else {
		for host := range d.mergedSuspects {
			d.hostNews[host] = true
		}
		d.mergedSuspects, d.toldVector = nil, nil
	}
	entry.Rules, entry.Conditions = d.rulesToSwitchOn(), d.conditions()
	entry.Hosts, entry.Leases, entry.Commands = d.hostViews(), d.leaseEvents(), d.draftCommands()
	entry.Ballot, entry.Seat = d.ballot(), d.seat()
	timer := d.timerDue()
	return entry, !entry.Empty() || timer != 0 && timer <= d.now
}

// missesMajority reports whether so many deciders are suspected that the rest
// are no majority, even once they all vote.
func (d *Decider) missesMajority() bool {
	return d.countMembers(func(name apptree.HostName) bool { return d.current.Deciders[name] != aggregate.Crashed }) < d.quorum()
}

// awaitsHosts holds a decider that has just started back until it has a view of
// each host that the log has as up. After a power failure, the log's word that
// a process is up must not let its dependants start.
func (d *Decider) awaitsHosts() bool {
	if d.now > d.started+d.Timing().Lease()+d.Timing().Beat() {
		return false
	}
	for name, logged := range d.planner.State().Hosts {
		if logged.State == aggregate.Up && d.hostState(name) == aggregate.Unknown {
			return true
		}
	}
	return false
}
