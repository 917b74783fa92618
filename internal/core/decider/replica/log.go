// Package replica runs a decider's copy of the FS-Cons log, and feeds the planner from it.
//
// No message of the log is sent, and no entry is applied, before the vote that
// it rests on is durable. A decider that crashes thus never contradicts itself.
//
// The Decider carries out what Log releases. Package quorum chooses whose
// messages it gets, and package proposal gives it values.
package replica

import (
	"slices"
	"time"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

const (
	defaultCompactAfter = 1024
	// MaxWaiting is how many outputs may wait for a slow disk before the log
	// takes no more messages.
	MaxWaiting = 256
)

// Log is an FS-Cons log with its store. Until Resume or Join has succeeded, only
// Reconfigure, Waiting and NoteDropped may be called.
type Log struct {
	clock        *steptime.Clock
	cluster      *agreed.Cluster
	store        *store.Store
	compactAfter uint64

	log *fscons.Log
	// voted must be durable before the log's next output takes effect (mend 7).
	voted   writebatch.Mark
	waiting []waitingOutput
	// suspects is what the log was last told of each decider.
	suspects map[apptree.HostName]bool
	// dropped says that messages were lost to a slow or failing disk.
	dropped bool

	// proposer is that of the last entry applied.
	proposer fscons.Member
	// clockOffset is cluster time less this decider's own.
	clockOffset time.Duration
}

type waitingOutput struct {
	fscons.Output
	until writebatch.Mark
}

// New takes the number of entries between snapshots, or zero for the default.
func New(clock *steptime.Clock, cluster *agreed.Cluster, store *store.Store, compactAfter uint64) *Log {
	return &Log{clock: clock, cluster: cluster, store: store, compactAfter: compactAfter, suspects: map[apptree.HostName]bool{}}
}

// Resume starts the log and the planner on what an earlier run has stored.
func (l *Log) Resume(id wire.ClusterID, saved fscons.Saved) error {
	planner, err := replay(saved)
	if err != nil {
		return err
	}
	log, err := fscons.NewLog(l.config(planner.Definition()), saved, l.clock.Now())
	if err != nil {
		return err
	}
	l.log, l.proposer, l.clockOffset = log, saved.Snapshot.Proposer, planner.State().Time-l.clock.Now()
	if n := len(saved.Entries); n > 0 {
		l.proposer = saved.Entries[n-1].Value.Proposer
	}
	l.cluster.Adopt(id, planner)
	return nil
}

// Join starts the log and the planner of a decider with an empty store. Nothing
// that the log says takes effect until the store has the snapshot.
func (l *Log) Join(id wire.ClusterID, snapshot fscons.Snapshot) error {
	if err := l.Resume(id, fscons.Saved{Snapshot: snapshot}); err != nil {
		return err
	}
	l.store.PutCluster(id, snapshot)
	l.voted = l.store.Sync()
	return nil
}

func (l *Log) config(def *apptree.Definition) fscons.Config {
	timing, most := lease.Timing(def.Cluster.Lease), def.Cluster.MaxSuspicions
	return fscons.Config{
		Self: fscons.Member(l.cluster.Self()), MaxSuspicions: most,
		RoundPace: timing.RoundPace(most), Probation: timing.Probation(),
	}
}

// Reconfigure takes the timeouts of the definition in force.
func (l *Log) Reconfigure() {
	if l.log != nil {
		l.log.Reconfigure(l.config(l.cluster.Definition()))
	}
}

// Listening reports whether the disk keeps up, so that the log may be given more to do.
func (l *Log) Listening() bool { return l.store.Err() == nil && len(l.waiting) < MaxWaiting }

// Receive takes a message, or drops it if the log is not Listening.
func (l *Log) Receive(from apptree.HostName, m fscons.Message) {
	if !l.Listening() {
		l.dropped = true
		return
	}
	l.log.Receive(l.clock.Now(), fscons.Member(from), m)
}

// NoteDropped says that messages may have been lost while the store failed.
func (l *Log) NoteDropped() { l.dropped = true }

// TakeDropped reports whether messages were dropped since it was last called.
func (l *Log) TakeDropped() bool {
	dropped := l.dropped
	l.dropped = false
	return dropped
}

// Reconnected has the log repeat what a decider may have missed.
func (l *Log) Reconnected(name apptree.HostName) {
	l.log.Reconnected(l.clock.Now(), fscons.Member(name))
}

// Suspect says whether rounds should go on without a decider.
func (l *Log) Suspect(name apptree.HostName, suspected bool) {
	if suspected != l.suspects[name] {
		l.suspects[name] = suspected
		l.log.Suspect(l.clock.Now(), fscons.Member(name), suspected)
	}
}

// Tick lets the log's timers run.
func (l *Log) Tick() {
	if at, ok := l.log.Deadline(); ok && at <= l.clock.Now() {
		l.log.Tick(l.clock.Now())
	}
}

// Deadline returns when Tick is due, unless the log is not Listening.
func (l *Log) Deadline() (time.Duration, bool) {
	if !l.Listening() {
		return 0, false
	}
	return l.log.Deadline()
}

// Propose offers an entry, and returns it as encoded.
func (l *Log) Propose(entry recovery.Entry) []byte {
	data := wire.Encode(entry)
	var members []fscons.Member
	if entry.Seat != nil {
		members = Members(l.cluster.Planner().MembersAfter(*entry.Seat))
	}
	l.log.Propose(l.clock.Now(), data, members)
	return data
}

// StoreOutput gives the store what the log has produced, and queues it for NextDurable.
func (l *Log) StoreOutput() {
	if out := l.log.Output(); out.Snapshot != nil || out.Vote != nil || len(out.Decided)+len(out.Send) > 0 || out.ShutDown {
		l.put(out)
		l.waiting = append(l.waiting, waitingOutput{out, l.voted})
	}
}

func (l *Log) put(out fscons.Output) {
	if l.store.PutLog(out); out.Vote != nil {
		l.voted = l.store.Sync()
	}
}

// NextDurable takes the oldest output from the queue, if it may take effect.
// The caller sends its messages, and then passes the rest to Restore and Apply.
func (l *Log) NextDurable() (out fscons.Output, ok bool) {
	if ok = len(l.waiting) > 0 && l.store.Durable(l.waiting[0].until); ok {
		out = l.waiting[0].Output
		l.waiting = slices.Delete(l.waiting, 0, 1)
	}
	return out, ok
}

// Waiting returns how many outputs wait for the disk.
func (l *Log) Waiting() int { return len(l.waiting) }

// Restore replaces the planner's state with a snapshot from another decider.
func (l *Log) Restore(snapshot fscons.Snapshot) error {
	planner, err := restorePlanner(snapshot)
	if err != nil {
		return err
	}
	l.cluster.Adopt(l.cluster.ID(), planner)
	l.proposer, l.clockOffset = snapshot.Proposer, planner.State().Time-l.clock.Now()
	return nil
}

// Apply gives the planner the next entry.
func (l *Log) Apply(decided fscons.Entry) (recovery.Entry, recovery.Result, error) {
	entry, err := decodeEntry(decided)
	if err != nil {
		return entry, recovery.Result{}, err
	}
	result := l.cluster.Planner().Apply(decided.Index, entry)
	l.proposer = decided.Value.Proposer
	// Follow the clock of the decider that stamped the entry, even backwards. If
	// cluster time ran ahead of that clock here, this decider could let a timer
	// come due before its full length had passed.
	stampedByOther := entry.Time != 0 && l.proposer != fscons.Member(l.cluster.Self())
	if offset := l.cluster.State().Time - l.clock.Now(); offset > l.clockOffset || stampedByOther {
		l.clockOffset = offset
	}
	return entry, result, nil
}

// CaughtUp reports whether the planner has taken all that the log has decided.
func (l *Log) CaughtUp() bool { return l.cluster.State().Index == l.log.Index() }

// CompactIfDue replaces the stored entries with a snapshot once they are many.
// The log must be CaughtUp.
func (l *Log) CompactIfDue() {
	limit := l.compactAfter
	if limit == 0 {
		// A larger snapshot is taken less often, so that its cost per entry stays the same.
		limit = max(defaultCompactAfter, 4*uint64(len(l.cluster.Definition().Processes)))
	}
	if l.store.Entries() >= limit {
		l.log.Compact(wire.Encode(l.cluster.State()))
		l.put(l.log.Output())
	}
}

// Snapshot returns the present state, for a decider that joins. The log must be CaughtUp.
func (l *Log) Snapshot() fscons.Snapshot {
	state := l.cluster.State()
	return fscons.Snapshot{Index: state.Index, Proposer: l.proposer, Members: l.log.Members(), Data: wire.Encode(state)}
}

// ClusterTime returns the time to stamp an entry with.
func (l *Log) ClusterTime() time.Duration { return l.clock.Now() + l.clockOffset }

// TimerDue returns when the planner's next timer comes due by this decider's
// clock, or zero if it has none.
func (l *Log) TimerDue() time.Duration {
	if at, ok := l.cluster.Planner().Deadline(); ok {
		return max(at-l.clockOffset, 1)
	}
	return 0
}

// Index returns that of the last entry decided, which the planner may not have yet.
func (l *Log) Index() uint64 { return l.log.Index() }

// Voting reports whether FS-Cons lets this decider vote.
func (l *Log) Voting() bool { return l.log.Voting() }

// Removed reports whether the entries decided so far have removed this decider.
// The log knows that before the planner does.
func (l *Log) Removed() bool {
	return !l.log.Voting() && !slices.Contains(l.log.Members(), fscons.Member(l.cluster.Self()))
}

// Coordinator returns that of the present round.
func (l *Log) Coordinator() apptree.HostName { return apptree.HostName(l.log.Coordinator()) }

// HasEstimate reports whether this decider has a value for the next entry already.
func (l *Log) HasEstimate() bool { return l.log.HasEstimate() }

// Idle reports whether no entry is being decided, and no decider is known to be ahead.
func (l *Log) Idle() bool { return !l.log.Busy() && !l.log.Lagging() }
