package decider

import (
	"fmt"
	"time"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// The keys of a decider's store. Values are CBOR.
const (
	clusterKey  = "cluster"
	snapshotKey = "snapshot"
	voteKey     = "vote"
	// leaseKey holds the longest lease that this decider may have granted.
	leaseKey = "lease"
)

func entryKey(index uint64) string { return fmt.Sprintf("entry/%020d", index) }

func read[T any](stored map[string][]byte, key string, into *T) (err error) {
	if data, ok := stored[key]; ok {
		if *into, err = wire.DecodeWhole[T](data); err != nil {
			return fmt.Errorf("its %s cannot be read: %w", key, err)
		}
	}
	return nil
}

// load restores the snapshot and replays the entries after it.
func (d *Decider) load(stored map[string][]byte) error {
	var saved fscons.Saved
	var longest time.Duration
	for _, err := range []error{
		read(stored, clusterKey, &d.cluster), read(stored, snapshotKey, &saved.Snapshot),
		read(stored, voteKey, &saved.Vote), read(stored, leaseKey, &longest),
	} {
		if err != nil {
			return err
		}
	}
	d.longest, d.grantable = lease.Timing(longest), lease.Timing(longest)
	if d.cluster == "" {
		return nil
	}
	for index := saved.Snapshot.Index + 1; stored[entryKey(index)] != nil; index++ {
		var entry fscons.Entry
		if err := read(stored, entryKey(index), &entry); err != nil {
			return err
		}
		saved.Entries = append(saved.Entries, entry)
	}
	return d.resume(saved)
}

// resume starts the log and the planner on what is saved.
func (d *Decider) resume(saved fscons.Saved) (err error) {
	if d.planner, err = restorePlanner(saved.Snapshot); err != nil {
		return err
	}
	d.storedFrom, d.storedTo, d.proposer = saved.Snapshot.Index, saved.Snapshot.Index, saved.Snapshot.Proposer
	for _, decided := range saved.Entries {
		entry, err := decodeEntry(decided)
		if err != nil {
			return err
		}
		d.planner.Apply(decided.Index, entry)
		d.storedTo, d.proposer = decided.Index, decided.Value.Proposer
	}
	d.clockOffset = d.planner.State().Time - d.now
	d.lamport = max(d.lamport, d.planner.State().Lamport)
	d.grantor = lease.NewGrantor(d.now, max(d.longest, d.Timing()))
	d.logSuspects = map[apptree.HostName]bool{}
	d.log, err = fscons.NewLog(d.logConfig(), saved, d.now)
	return err
}

func restorePlanner(snapshot fscons.Snapshot) (*recovery.Planner, error) {
	state, err := wire.DecodeWhole[recovery.State](snapshot.Data)
	if err != nil {
		return nil, fmt.Errorf("the snapshot at index %d cannot be read: %w", snapshot.Index, err)
	}
	return recovery.Restore(&state)
}

func decodeEntry(decided fscons.Entry) (entry recovery.Entry, err error) {
	if len(decided.Value.Data) == 0 {
		return entry, nil
	}
	if entry, err = wire.DecodeWhole[recovery.Entry](decided.Value.Data); err != nil {
		err = fmt.Errorf("log entry %d cannot be read: %w", decided.Index, err)
	}
	return entry, err
}

// store journals what the log wants kept, and moves the mark that its
// messages and decisions must wait for.
func (d *Decider) store(out fscons.Output) {
	if out.Snapshot != nil {
		d.journal.Put(d.now, snapshotKey, wire.Encode(out.Snapshot))
		for index := d.storedFrom + 1; index <= min(d.storedTo, out.Snapshot.Index); index++ {
			d.journal.Put(d.now, entryKey(index), nil)
		}
		d.storedFrom, d.storedTo = out.Snapshot.Index, max(d.storedTo, out.Snapshot.Index)
	}
	for _, entry := range out.Decided {
		d.journal.Put(d.now, entryKey(entry.Index), wire.Encode(entry))
		d.storedTo = entry.Index
	}
	if out.Vote != nil {
		d.journal.Put(d.now, voteKey, wire.Encode(out.Vote))
		d.voted = d.journal.Sync()
	}
}
