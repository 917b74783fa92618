package decider

import (
	"errors"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
)

// ErrForcedShutdown is FS-Cons's forced shutdown. Started again, the decider
// rejoins by itself.
var ErrForcedShutdown = errors.New("forced shutdown: too many rounds failed for want of a majority")

const (
	defaultCompactAfter = 1024
	// maxHeld bounds the outputs that wait for a slow disk.
	maxHeld = 256
)

// replica is the part of a decider that runs the log and feeds the planner.
type replica struct {
	// contacts are the other members, and the deciders that are about to join.
	members, otherMembers, contacts []apptree.HostName
	hostNames                       []apptree.HostName
	knownHosts                      map[apptree.HostName]bool
	// timing is what the timeouts are set for.
	timing        lease.Timing
	definedDigest string

	// voted is what must be durable before the log's next output takes effect (mend 7).
	voted writebatch.Mark
	held  []heldOutput
	// logSuspects is what the log was last told of each decider.
	logSuspects map[apptree.HostName]bool
	// dropped says that consensus messages were lost to a slow or failing disk.
	dropped bool
	// stepAgain says that this Step has left work for the next.
	stepAgain bool

	// The store has the entries after storedFrom, up to storedTo.
	storedFrom, storedTo uint64
	// proposer is that of the last entry applied.
	proposer fscons.Member
	// clockOffset is cluster time less this decider's own.
	clockOffset time.Duration
}

type heldOutput struct {
	fscons.Output
	until writebatch.Mark
}

func (d *Decider) logConfig() fscons.Config {
	most := d.Definition().Cluster.MaxSuspicions
	return fscons.Config{
		Self: fscons.Member(d.cfg.Self), MaxSuspicions: most,
		RoundPace: d.Timing().RoundPace(most), Probation: d.Timing().Probation(),
	}
}

// listening reports whether the log may be given more to do.
func (d *Decider) listening() bool { return d.journal.Err() == nil && len(d.held) < maxHeld }

// mayLearnFrom lets a decider that is ahead hand over what has been decided, though
// this one does not know its store. The entry that re-admitted it may be among
// that, and whoever else had it may be gone. Its votes count only afterwards.
func (d *Decider) mayLearnFrom(name apptree.HostName, m fscons.Message) bool {
	return d.sharesCluster(name) && m.Index > d.log.Index() &&
		slices.Contains([]fscons.Kind{fscons.KindHello, fscons.KindStatus, fscons.KindDecision, fscons.KindSnapshot}, m.Kind)
}

func (d *Decider) heardConsensus(from apptree.HostName, m fscons.Message) {
	if !d.listening() {
		d.dropped = true
		return
	}
	d.log.Receive(d.now, fscons.Member(from), m)
}

// driveLog stores the log's output, and lets it take effect once that is safe.
func (d *Decider) driveLog() {
	if d.listening() {
		if d.dropped {
			d.dropped = false
			for _, name := range d.others() {
				d.unserved[name] = true
			}
		}
		for _, name := range d.others() {
			if absent := d.absent(name); absent != d.logSuspects[name] {
				d.logSuspects[name] = absent
				d.log.Suspect(d.now, fscons.Member(name), absent)
			}
		}
		if at, ok := d.log.Deadline(); ok && at <= d.now {
			d.log.Tick(d.now)
		}
	}
	if out := d.log.Output(); out.Snapshot != nil || out.Vote != nil || len(out.Decided)+len(out.Send) > 0 || out.ShutDown {
		d.store(out)
		d.held = append(d.held, heldOutput{out, d.voted})
	}
	for len(d.held) > 0 && d.journal.Durable(d.held[0].until) && d.out.Exit == nil {
		out := d.held[0].Output
		d.held = slices.Delete(d.held, 0, 1)
		d.out.Exit = d.release(out)
	}
	if !d.caughtUp() {
		return
	}
	d.welcome()
	limit := d.cfg.CompactAfter
	if limit == 0 {
		// A larger snapshot is taken less often, so that its share in each entry stays the same.
		limit = max(defaultCompactAfter, 4*uint64(len(d.Definition().Processes)))
	}
	if d.storedTo-d.storedFrom >= limit {
		d.log.Compact(wire.Encode(d.planner.State()))
		d.store(d.log.Output())
	}
}

// caughtUp reports whether the planner has taken all that the log has decided.
func (d *Decider) caughtUp() bool {
	return d.planner.State().Index == d.log.Index() && d.out.Exit == nil
}

func (d *Decider) release(out fscons.Output) error {
	for _, envelope := range out.Send {
		if to := apptree.HostName(envelope.To); d.admitted(to) || envelope.Message.Kind == fscons.KindFetch && d.sharesCluster(to) {
			d.send(wire.DeciderOn(to), wire.Message{Consensus: &envelope.Message})
		} else {
			d.unserved[to] = true
		}
	}
	if out.Restore {
		planner, err := restorePlanner(*out.Snapshot)
		if err != nil {
			return err
		}
		d.planner, d.proposer, d.clockOffset = planner, out.Snapshot.Proposer, planner.State().Time-d.now
		d.note("caught up from a snapshot at index %d", out.Snapshot.Index)
		d.redefined()
	}
	for _, decided := range out.Decided {
		if err := d.apply(decided); err != nil {
			return err
		}
	}
	if out.ShutDown {
		return ErrForcedShutdown
	}
	return nil
}

func (d *Decider) apply(decided fscons.Entry) error {
	entry, err := decodeEntry(decided)
	if err != nil {
		return err
	}
	result := d.planner.Apply(decided.Index, entry)
	state := d.planner.State()
	d.proposer, d.lamport = decided.Value.Proposer, max(d.lamport, state.Lamport)
	// Cluster time never runs ahead of the clock that last stamped it, so a timer
	// lasts at least its length whoever lets it come due.
	if offset := state.Time - d.now; offset > d.clockOffset || entry.Time != 0 && d.proposer != fscons.Member(d.cfg.Self) {
		d.clockOffset = offset
	}
	d.out.Applied, d.out.Events = append(d.out.Applied, decided), append(d.out.Events, result.Events...)
	d.wantedSince, d.stepAgain = 0, true

	if result.Redefined {
		d.redefined()
	}
	for _, view := range entry.Hosts {
		d.hostChanged(view.Name)
	}
	for name := range entry.Conditions {
		d.hostNews[name] = true
	}
	if entry.Rules != 0 {
		for _, name := range d.hostNames {
			d.hostNews[name] = true
		}
	}
	for _, name := range result.Hosts {
		d.leaseChanged(name)
	}
	for _, goal := range result.Goals {
		d.goalChanged(goal)
	}
	d.stale = d.stale || len(entry.Deciders)+len(entry.Commands) > 0
	return nil
}

// redefined starts over from the planner's state: on starting, after a
// snapshot, and when the definition or the deciders change.
func (d *Decider) redefined() {
	d.stale, d.out.Redefined, d.definedDigest = true, true, d.Definition().Digest()
	d.retime()
	d.listDeciders()
	d.listHosts()
	if d.isOutdated(d.digest) {
		d.warn("file", "the definition file differs from the definition in force, which is the one that counts")
	}
}

// isOutdated reports whether an operator should replace a daemon's file. That of
// a trial is a copy that nobody edits.
func (d *Decider) isOutdated(fileDigest string) bool {
	return d.log != nil && !d.cfg.Trial && fileDigest != d.definedDigest
}

func (d *Decider) retime() {
	timing := d.Timing()
	if timing < d.timing {
		d.shortenedAt = d.now
		// The others beat at the old pace until they have heard of the new.
		d.peers.Stalled(d.timing.Lease())
		d.hosts.Stalled(d.timing.Lease())
	}
	d.timing, d.nextBeat = timing, min(d.nextBeat, d.now+timing.Beat())
	d.peers.SetTimeouts(timing.DeciderTimeouts())
	d.hosts.SetTimeouts(timing.HostTimeouts())
	if d.log != nil {
		d.log.Reconfigure(d.logConfig())
	}
}

func (d *Decider) listDeciders() {
	old := d.contacts
	d.members = d.cfg.Founders
	var joiners []apptree.HostName
	if d.log != nil {
		d.members = d.planner.State().Members
		if next := d.planner.State().Next; next != nil {
			joiners = slices.DeleteFunc(slices.Clone(next.Joiners), d.isMember)
		}
	}
	isSelf := func(name apptree.HostName) bool { return name == d.cfg.Self }
	d.otherMembers = slices.DeleteFunc(slices.Clone(d.members), isSelf)
	d.contacts = slices.DeleteFunc(slices.Concat(d.members, joiners), isSelf)
	for _, name := range old {
		if !slices.Contains(d.contacts, name) {
			d.forgetDecider(name)
		}
	}
	for _, name := range d.contacts {
		d.peers.Watch(d.now, name)
	}
}

func (d *Decider) listHosts() {
	old := d.hostNames
	d.hostNames, d.knownHosts = d.cfg.File.HostOrder, map[apptree.HostName]bool{}
	if d.log != nil {
		d.hostNames = d.planner.HostNames()
	}
	for _, name := range d.hostNames {
		d.knownHosts[name] = true
		d.hosts.Watch(d.now, name)
		d.noteHostSuspicion(name)
		if d.log != nil {
			d.monitorStreamReset(name)
			d.hostChanged(name)
			d.leaseChanged(name)
		}
	}
	for _, name := range old {
		if !d.knownHosts[name] {
			d.forgetHost(name)
		}
	}
}
