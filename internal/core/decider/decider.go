// Package decider is the logic of a decider: it combines the monitors' reports
// into a vector, agrees on log entries with the other deciders, feeds them to
// the planner, and hands out goals and leases.
//
// It does no I/O and reads no clock. Tell it what happened, then call Step and
// carry out the Effects; call Step again at the Deadline.
package decider

import (
	"fmt"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/fscons"
	"coppice/internal/core/lease"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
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

// Effects is the work that a Step leaves to the shell.
type Effects struct {
	Packets []wire.Packet
	// Write is one transaction for the store. Answer it with Stored.
	Write writebatch.Changes
	// Fences are agents to run. Answer each with Fenced.
	Fences   []FenceOrder
	Answers  []Answer
	Refusals []Refusal
	Replies  []Reply
	// Redefined says that Definition, Timing or Endpoints may have changed.
	Redefined bool
	// Proposed is what this decider has just offered the log.
	Proposed []byte
	// Applied are the entries that the planner has just taken, and Events what came of them.
	Applied []fscons.Entry
	Events  []recovery.Event
	// Notes and Warnings are for the daemon's own log.
	Notes, Warnings []string
	// Exit says why the decider must end now.
	Exit error
}

// Refusal is a message that its sender had no right to send.
type Refusal struct {
	Peer wire.Peer
	Why  string
}

// Decider is not safe for concurrent use.
type Decider struct {
	cfg      Config
	digest   string
	now      time.Duration
	started  time.Duration
	nextBeat time.Duration
	// due is when the next Step has work, which any input but a heartbeat makes now.
	due     time.Duration
	lamport uint64
	// wall is as of the last Step, and keysExpire in Unix seconds. Both are only shown.
	wall, keysExpire int64
	trouble          string
	out              Effects

	links   *wire.Links
	journal writebatch.Batcher
	peers   *detector.Suspicion[apptree.HostName]
	hosts   *detector.Suspicion[apptree.HostName]
	// warned keeps a lasting complaint from being logged twice.
	warned map[string]string

	// cluster, log and planner are unset until this decider has joined a cluster.
	cluster wire.ClusterID
	log     *fscons.Log
	planner *recovery.Planner

	replica
	views
	reports
	leases
	proposing
	monitors map[apptree.HostName]*monitorLink
	// owed holds the hosts whose monitors may be due goals.
	owed     map[apptree.HostName]bool
	commands []*pendingCommand
}

// New starts a decider on the contents of its store.
func New(cfg Config, stored map[string][]byte, now time.Duration) (*Decider, error) {
	timing := lease.Timing(cfg.File.Cluster.Lease)
	d := &Decider{
		cfg: cfg, digest: cfg.File.Digest(), now: now, started: now, nextBeat: now,
		peers:     detector.NewSuspicion[apptree.HostName](timing.DeciderTimeouts()),
		hosts:     detector.NewSuspicion[apptree.HostName](timing.HostTimeouts()),
		warned:    map[string]string{},
		views:     newViews(),
		reports:   newReports(),
		leases:    newLeases(),
		proposing: proposing{vectors: map[apptree.HostName]*wire.Vector{}},
		monitors:  map[apptree.HostName]*monitorLink{},
		owed:      map[apptree.HostName]bool{},
	}
	if err := d.load(stored); err != nil {
		return nil, err
	}
	d.links = link.New[wire.Peer, wire.Message](cfg.Boot, d.Timing().Resend())
	d.redefined()
	d.current = d.ownView()
	return d, nil
}

// Definition returns the definition in force, or the file's before there is one.
func (d *Decider) Definition() *apptree.Definition {
	if d.planner == nil {
		return d.cfg.File
	}
	return d.planner.Definition()
}

// Planner returns the planner for reading, or nil before the cluster is founded.
func (d *Decider) Planner() *recovery.Planner { return d.planner }

// Timing returns the timeouts in force.
func (d *Decider) Timing() lease.Timing { return lease.Timing(d.Definition().Cluster.Lease) }

// Members returns all deciders in their order. The caller must not change it.
func (d *Decider) Members() []apptree.HostName { return d.members }

// Backlog returns how many outputs and commands wait, and the most that may.
func (d *Decider) Backlog() (waiting, bound int) {
	// A peer's messages stop at maxHeld; each link that comes up may add one more.
	return len(d.held) + len(d.commands), 2*maxHeld + maxPendingCommands
}

// advance begins every input that the next Step must look at.
func (d *Decider) advance(now time.Duration) {
	d.passTime(now)
	d.due = now
}

func (d *Decider) passTime(now time.Duration) {
	if stall := d.Timing().Stall(now - d.now); stall > 0 {
		d.peers.Stalled(stall)
		d.hosts.Stalled(stall)
	}
	d.now = max(d.now, now)
}

// KeysExpire says when this decider's certificate does, in Unix time.
func (d *Decider) KeysExpire(now time.Duration, at int64) {
	d.advance(now)
	d.keysExpire = at
}

// Troubled says what ails this decider, for status to show; empty for nothing.
func (d *Decider) Troubled(now time.Duration, trouble string) {
	d.advance(now)
	d.trouble = trouble
}

// Stored answers the Write of an earlier Step.
func (d *Decider) Stored(now time.Duration, err error) {
	d.advance(now)
	failed := d.journal.Err() != nil
	d.journal.Done(now, err)
	switch {
	case err != nil:
		d.warn("store", d.abstains())
	case failed:
		delete(d.warned, "store")
		d.note("the store can be written again")
		d.dropped = true
	}
}

// Flush has all changes written at once, and reports whether nothing more can be.
func (d *Decider) Flush() bool {
	d.journal.Sync()
	d.due = d.now
	return d.journal.Clean() || d.journal.Err() != nil
}

// Step does all that has become possible. Wall is Unix time in nanoseconds,
// which only ever labels events.
func (d *Decider) Step(now time.Duration, wall int64) Effects {
	d.wall = wall
	if d.passTime(now); now >= d.due {
		d.work(wall)
		d.out.Write = d.journal.Next(now)
		d.due = d.nextDue()
	}
	d.out.Packets = d.links.Packets()
	// One that was added again in this Step must also connect anew, and so tell all again.
	for _, peer := range d.forgotten {
		d.links.Forget(peer)
	}
	d.forgotten = nil
	out := d.out
	d.out = Effects{}
	return out
}

func (d *Decider) work(wall int64) {
	now := d.now
	d.links.Tick(now)
	d.peers.Tick(now)
	d.hosts.Tick(now)
	beat := now >= d.nextBeat
	if beat {
		d.nextBeat = now + d.Timing().Beat()
	}

	d.found()
	d.noteSuspicions()
	if d.log != nil {
		d.driveLog()
		d.tendLeases()
		d.combine()
		if d.tendCommands(); beat {
			d.repeatCommands()
		}
		d.propose(wall)
		d.driveLog()
		d.sendGoals()
	}
	d.tellPeers(beat)
}

// Deadline returns when Step is next due.
func (d *Decider) Deadline() time.Duration { return d.due }

func (d *Decider) nextDue() time.Duration {
	due := d.nextBeat
	sooner := func(at time.Duration, ok bool) {
		if ok {
			due = min(due, at)
		}
	}
	sooner(d.links.Deadline())
	sooner(d.peers.Deadline())
	sooner(d.hosts.Deadline())
	sooner(d.journal.Deadline())
	if d.log != nil {
		if d.listening() {
			sooner(d.log.Deadline())
		}
		sooner(d.now, d.stepAgain)
		// These wait for others once they are due, so they must not wake us again.
		for _, at := range []time.Duration{d.timerDue(), time.Duration(d.leaseAlarm), time.Duration(d.checkAlarm)} {
			sooner(at, at > d.now)
		}
	} else if listened := d.started + callsWithin; len(d.members) == 1 {
		sooner(listened, listened > d.now)
	}
	return due
}

func (d *Decider) note(format string, args ...any) {
	d.out.Notes = append(d.out.Notes, fmt.Sprintf(format, args...))
}

func (d *Decider) warn(topic, text string) {
	if d.warned[topic] != text {
		d.warned[topic] = text
		if text != "" {
			d.out.Warnings = append(d.out.Warnings, text)
		}
	}
}
