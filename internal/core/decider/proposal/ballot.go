package proposal

import (
	"fmt"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/brief"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Ballot runs FS-NB-AC on the next definition. The monitors of the hosts that it
// touches vote in their reports, and a new decider votes by being heard with a
// usable store. Deciders may count differently, so the log picks the outcome.
type Ballot struct {
	clock   *steptime.Clock
	cluster *agreed.Cluster
	peers   *quorum.Peers
	rows    *reports.Rows
	news    *reports.News
	// since is when this decider began to count the votes on the definition of that log index.
	index uint64
	since time.Duration
}

// NewBallot has counted nothing.
func NewBallot(clock *steptime.Clock, cluster *agreed.Cluster, peers *quorum.Peers, rows *reports.Rows, news *reports.News) *Ballot {
	return &Ballot{clock: clock, cluster: cluster, peers: peers, rows: rows, news: news}
}

// Outcome returns the result of the vote under way, or nil while there is none.
func (b *Ballot) Outcome() *recovery.Ballot {
	next := b.cluster.State().Next
	if next == nil || next.Phase != recovery.Voting {
		return nil
	}
	if b.index != next.Index {
		b.index, b.since = next.Index, b.clock.Now()
	}
	var participants []fscons.Member
	for _, host := range next.Voters {
		participants = append(participants, fscons.Member(wire.MonitorOn(host)))
	}
	for _, name := range next.Joiners {
		participants = append(participants, fscons.Member(wire.DeciderOn(name)))
	}
	form := fscons.Weak
	if b.cluster.Planner().NextDefinition().Cluster.Commit == apptree.CommitForced {
		form = fscons.Forced
	}
	commit := fscons.NewCommit(form, participants)
	for _, host := range next.Voters {
		b.countMonitor(commit, host)
	}
	for _, name := range next.Joiners {
		b.countDecider(commit, name)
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

func (b *Ballot) countMonitor(commit *fscons.Commit, host apptree.HostName) {
	member := fscons.Member(wire.MonitorOn(host))
	if row := b.rows.Current(host); row != nil && row.Monitor.Vote.Index == b.index {
		commit.Vote(member, row.Monitor.Vote.Refusal == "", row.Monitor.Vote.Refusal)
	}
	commit.Suspect(member, b.news.HostState(host) == aggregate.Crashed)
}

func (b *Ballot) countDecider(commit *fscons.Commit, name apptree.HostName) {
	member := fscons.Member(wire.DeciderOn(name))
	if b.peers.HeardView(name) != nil {
		refusal := b.peers.WhyNotJoin(name)
		commit.Vote(member, refusal == "", refusal)
	}
	// A new decider's first connections are often refused or replaced, and each
	// such loss makes it suspected. That must not end the vote early.
	_, patience := b.cluster.Timing().DeciderTimeouts()
	commit.Suspect(member, b.peers.State(name) == aggregate.Crashed && b.clock.Now() >= b.since+patience)
}

func explainAbort(outcome fscons.Outcome) string {
	var causes []string
	for _, refusal := range outcome.Refusals {
		causes = append(causes, fmt.Sprintf("host %s refuses: %s", wire.Peer(refusal.Member).Host(), refusal.Reason))
	}
	for _, suspect := range outcome.Suspects {
		causes = append(causes, fmt.Sprintf("%s is not heard, and so did not vote; start it, and apply again", suspect))
	}
	return brief.Join(causes, "; ")
}
