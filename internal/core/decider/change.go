package decider

import (
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// ballot runs FS-NB-AC on the next definition. The touched hosts' monitors vote,
// a new decider votes by being heard with a usable store, and the log picks the outcome.
func (d *Decider) ballot() *recovery.Ballot {
	next := d.planner.State().Next
	if next == nil || next.Phase != recovery.Voting {
		return nil
	}
	if d.ballotIndex != next.Index {
		d.ballotIndex, d.ballotSince = next.Index, d.now
	}
	var participants []fscons.Member
	for _, host := range next.Voters {
		participants = append(participants, fscons.Member(wire.MonitorOn(host)))
	}
	for _, host := range next.Joiners {
		participants = append(participants, fscons.Member(wire.DeciderOn(host)))
	}
	form := fscons.Weak
	if d.planner.NextDefinition().Cluster.Commit == apptree.CommitForced {
		form = fscons.Forced
	}
	commit := fscons.NewCommit(form, participants)
	for _, participant := range participants {
		d.collectVote(commit, wire.Peer(participant), next.Index)
	}
	outcome, known := commit.Proposal()
	if !known {
		return nil
	}
	ballot := &recovery.Ballot{Index: next.Index, Refusal: explainAbort(outcome), Vetoed: len(outcome.Refusals) > 0}
	for _, nacked := range form.Nacks(outcome) {
		if peer := wire.Peer(nacked); !peer.IsDecider() {
			ballot.Nacked = append(ballot.Nacked, peer.Host())
		}
	}
	return ballot
}

func (d *Decider) collectVote(commit *fscons.Commit, peer wire.Peer, index uint64) {
	member, host := fscons.Member(peer), peer.Host()
	if !peer.IsDecider() {
		if row := d.row(host); row != nil && row.Monitor.Vote.Index == index {
			commit.Vote(member, row.Monitor.Vote.Refusal == "", row.Monitor.Vote.Refusal)
		}
		commit.Suspect(member, d.hostState(host) == aggregate.Crashed)
		return
	}
	if view := d.heard[host]; view != nil && d.peers.State(host) == aggregate.Up {
		commit.Vote(member, d.whyNotJoin(host) == "", d.whyNotJoin(host))
	}
	// A new decider's first connections are refused or replaced as a matter of
	// course, and each such loss is a suspicion. None may end the vote early.
	_, patience := d.Timing().DeciderTimeouts()
	commit.Suspect(member, d.peers.State(host) == aggregate.Crashed && d.now >= d.ballotSince+patience)
}

// whyNotJoin is about a new decider that is heard. It takes a store that was a
// member before: its votes are for past instances.
func (d *Decider) whyNotJoin(name apptree.HostName) string {
	switch cluster := d.heard[name].Cluster; {
	case cluster != "" && cluster != d.cluster:
		return "its store belongs to another cluster; stop it, move the store away, and start it"
	case d.rulesOf(name) < d.planner.Rules():
		return "its release is too old to read this cluster's log; upgrade it"
	}
	return ""
}

func explainAbort(outcome fscons.Outcome) string {
	var causes []string
	for _, refusal := range outcome.Refusals {
		causes = append(causes, fmt.Sprintf("host %s refuses: %s", wire.Peer(refusal.Member).Host(), refusal.Reason))
	}
	for _, suspect := range outcome.Suspects {
		causes = append(causes, fmt.Sprintf("%s is not heard, and so did not vote; start it, and apply again", suspect))
	}
	return joinSome(causes, "; ")
}

// seat returns the next change to the deciders, once it is safe: a majority has
// outlasted every lease granted under the last but one set, and a majority of
// the new set is there to vote.
func (d *Decider) seat() *recovery.Seat {
	seat, ok := d.planner.NextSeat()
	settled := d.countMembers(func(name apptree.HostName) bool {
		view := d.viewOf(name)
		return view != nil && view.Settled == d.planner.State().SeatedAt
	})
	if !ok || settled < d.quorum() {
		return nil
	}
	if !seat.Remove {
		view := d.heard[seat.Host]
		if view == nil || d.peers.State(seat.Host) != aggregate.Up || d.whyNotJoin(seat.Host) != "" {
			return nil
		}
		seat.Store = view.Store
	}
	members := d.planner.MembersAfter(seat)
	voting := slices.DeleteFunc(slices.Clone(members), func(name apptree.HostName) bool {
		return name != seat.Host && d.opinion(name) != aggregate.Up
	})
	if len(voting) < aggregate.Quorum(len(members)) {
		return nil
	}
	return &seat
}

// tendSeats notes when this decider has durably stopped granting leases to
// monitors that count the old deciders, and those leases have run out.
func (d *Decider) tendSeats() {
	seatedAt := d.planner.State().SeatedAt
	if seatedAt != d.settling {
		d.settling, d.settlingMark, d.settlesAt = seatedAt, d.journal.Sync(), d.now+max(d.longest, d.Timing()).Outlast()
	}
	if d.settled != seatedAt && d.journal.Durable(d.settlingMark) && d.leaseAlarm.passed(d.now, d.settlesAt) {
		d.settled = seatedAt
	}
}

func logMembers(names []apptree.HostName) (members []fscons.Member) {
	for _, name := range names {
		members = append(members, fscons.Member(name))
	}
	return members
}

// Endpoints returns the deciders to keep connected to, this one among them.
func (d *Decider) Endpoints() map[apptree.HostName]string {
	endpoints := map[apptree.HostName]string{}
	for _, name := range append(slices.Clone(d.contacts), d.cfg.Self) {
		if d.planner != nil {
			endpoints[name] = d.planner.Endpoint(name)
		}
		if host := d.cfg.File.Hosts[name]; endpoints[name] == "" && host != nil {
			endpoints[name] = host.Endpoint()
		}
	}
	return endpoints
}
