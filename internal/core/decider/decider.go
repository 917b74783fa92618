package decider

import (
	"cmp"
	"time"

	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/broadcast"
	"coppice/internal/core/decider/commands"
	"coppice/internal/core/decider/goals"
	"coppice/internal/core/decider/hosts"
	"coppice/internal/core/decider/leasing"
	"coppice/internal/core/decider/messaging"
	"coppice/internal/core/decider/proposal"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/decider/status"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Config is what a decider is started with.
type Config struct {
	Self apptree.HostName
	// File is the definition on disk. It counts only until the cluster is founded.
	File *apptree.Definition
	// Founders are the deciders of a new cluster, in their order.
	Founders []apptree.HostName
	// Trial says that `coppice up` runs all daemons, so that no other decider exists.
	Trial bool
	Store recovery.StoreID
	Boot  link.Boot
	PID   int
	// Release is the version of the program, and is only shown.
	Release string
	// Rules are the newest that it may switch on; zero for those of this release.
	Rules recovery.Rules
	// CompactAfter is the number of entries between snapshots; zero for the default.
	CompactAfter uint64
}

// Decider is not safe for concurrent use.
type Decider struct {
	clock   *steptime.Clock
	cluster *agreed.Cluster
	store   *store.Store
	log     *replica.Log
	links   *messaging.Links

	peers     *quorum.Peers
	founding  *quorum.Founding
	self      *quorum.Self
	voters    *quorum.Voters
	admission *quorum.Admission
	monitors  *hosts.Monitors
	combined  *hosts.Combined

	rows   *reports.Rows
	news   *reports.News
	checks *reports.Checks

	grants   *leasing.Grants
	settling *leasing.Settling
	fences   *leasing.FenceCalls
	expiry   *leasing.Expiry

	goals     *goals.Sender
	commands  *commands.Queue
	broadcast *broadcast.Sender
	turn      *proposal.Turn
	vectors   *proposal.Vectors
	proposer  *proposal.Proposer
	status    *status.Writer

	schedule schedule
	// info is the part of its view that comes from the shell.
	info wire.DeciderInfo
	// wall is the Unix time of the last Step, and is only shown.
	wall     int64
	warnings struct{ file, store, abstains warning }
	out      Effects
}

// New starts a decider on the contents of its store.
func New(cfg Config, stored map[string][]byte, now time.Duration) (*Decider, error) {
	contents, err := store.Read(stored)
	if err != nil {
		return nil, err
	}
	local := agreed.Local{
		Name: cfg.Self, Store: cfg.Store, File: cfg.File, FileDigest: cfg.File.Digest(),
		Founders: cfg.Founders, Trial: cfg.Trial, Rules: cmp.Or(cfg.Rules, recovery.NewestRules()),
	}
	clock, cluster := steptime.NewClock(now), agreed.New(local)
	d := &Decider{
		clock: clock, cluster: cluster, store: store.New(clock, contents.Log), schedule: schedule{nextBeat: now},
		info: wire.DeciderInfo{Store: local.Store, FileDigest: local.FileDigest, Rules: local.Rules, PID: cfg.PID, Release: cfg.Release},
	}
	d.log = replica.New(clock, cluster, d.store, cfg.CompactAfter)
	if contents.Cluster != "" {
		if err := d.log.Resume(contents.Cluster, contents.Log); err != nil {
			return nil, err
		}
	}
	d.links = messaging.New(clock, cfg.Boot, cluster.Timing().Resend())

	d.peers = quorum.NewPeers(clock, cluster)
	d.founding = quorum.NewFounding(clock, cluster, d.peers)
	d.self = quorum.NewSelf(cluster, d.store, d.log, d.peers, d.founding)
	d.voters = quorum.NewVoters(cluster, d.peers, d.self)
	d.admission = quorum.NewAdmission(cluster, d.log, d.links, d.peers, d.voters)
	d.monitors = hosts.NewMonitors(clock, cluster)
	d.combined = hosts.NewCombined(cluster, d.voters)

	d.rows = reports.NewRows(cluster)
	d.news = reports.NewNews(cluster, d.rows, d.combined)
	d.checks = reports.NewChecks(clock, cluster, d.rows, d.combined)

	d.grants = leasing.NewGrants(clock, cluster, d.store, d.self, contents.LongestLease)
	d.settling = leasing.NewSettling(clock, cluster, d.store, d.grants)
	d.fences = leasing.NewFenceCalls(clock, cluster, d.voters, cfg.Boot)
	d.expiry = leasing.NewExpiry(clock, cluster, d.store, d.voters, d.combined, d.grants, d.fences)

	d.goals = goals.NewSender(cluster, d.links, d.self, d.rows)
	d.commands = commands.NewQueue(clock, cluster, d.links, d.peers, d.voters, d.rows)
	d.broadcast = broadcast.NewSender(cluster, d.links, d.peers, d.voters, d.rows)
	d.turn = proposal.NewTurn(clock, cluster, d.log, d.voters)
	d.vectors = proposal.NewVectors(cluster, d.links, d.voters, d.combined, d.news)
	d.proposer = proposal.NewProposer(cluster, d.log, d.links, d.voters, d.turn, &proposal.Drafter{
		Clock: clock, Cluster: cluster, Log: d.log, Peers: d.peers, Voters: d.voters,
		News: d.news, Checks: d.checks, Vectors: d.vectors, Expiry: d.expiry, Commands: d.commands,
		Ballot:       proposal.NewBallot(clock, cluster, d.peers, d.rows, d.news),
		MemberChange: proposal.NewMemberChange(cluster, d.peers, d.voters),
	})
	d.status = &status.Writer{
		Cluster: cluster, Voters: d.voters, Turn: d.turn, Proposer: d.proposer,
		Processes: status.Processes{Rows: d.rows, News: d.news, Monitors: d.monitors},
		Hosts:     status.Hosts{Cluster: cluster, Voters: d.voters, Rows: d.rows, Monitors: d.monitors, Goals: d.goals},
		Deciders:  status.Deciders{Cluster: cluster, Peers: d.peers, Voters: d.voters, Combined: d.combined},
	}

	if cluster.Joined() {
		d.links.SeeLamport(cluster.State().Lamport)
		d.grants.Start()
	}
	d.redefined()
	d.voters.SetOwnView(d.ownView())
	return d, nil
}
