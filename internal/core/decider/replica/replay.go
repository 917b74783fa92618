package replica

import (
	"fmt"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// StoredDefinition returns the definition in force according to a store, or nil
// if that belongs to no cluster yet.
func StoredDefinition(stored map[string][]byte) (*apptree.Definition, error) {
	saved, err := store.ReadDecided(stored)
	if err != nil || saved == nil {
		return nil, err
	}
	planner, err := replay(*saved)
	if err != nil {
		return nil, err
	}
	return planner.Definition(), nil
}

// replay restores the snapshot and applies the entries after it.
func replay(saved fscons.Saved) (*recovery.Planner, error) {
	planner, err := restorePlanner(saved.Snapshot)
	if err != nil {
		return nil, err
	}
	for _, decided := range saved.Entries {
		entry, err := decodeEntry(decided)
		if err != nil {
			return nil, err
		}
		planner.Apply(decided.Index, entry)
	}
	return planner, nil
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

// FirstSnapshot returns a snapshot from which a log begins, after a founding or a rescue.
func FirstSnapshot(state *recovery.State) fscons.Snapshot {
	return fscons.Snapshot{Index: state.Index, Members: Members(state.Members), Data: wire.Encode(state)}
}

// Members returns deciders' names as FS-Cons takes them.
func Members(names []apptree.HostName) (members []fscons.Member) {
	for _, name := range names {
		members = append(members, fscons.Member(name))
	}
	return members
}
