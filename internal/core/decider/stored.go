package decider

import (
	"coppice/apptree"
	"coppice/fscons"
)

// StoredDefinition returns the definition in force according to a decider's
// store, or nil if that belongs to no cluster yet.
func StoredDefinition(stored map[string][]byte) (*apptree.Definition, error) {
	if stored[clusterKey] == nil {
		return nil, nil
	}
	var snapshot fscons.Snapshot
	if err := read(stored, snapshotKey, &snapshot); err != nil {
		return nil, err
	}
	planner, err := restorePlanner(snapshot)
	if err != nil {
		return nil, err
	}
	for index := snapshot.Index + 1; stored[entryKey(index)] != nil; index++ {
		var decided fscons.Entry
		if err := read(stored, entryKey(index), &decided); err != nil {
			return nil, err
		}
		entry, err := decodeEntry(decided)
		if err != nil {
			return nil, err
		}
		planner.Apply(decided.Index, entry)
	}
	return planner.Definition(), nil
}
