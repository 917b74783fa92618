package decider

import (
	"errors"
	"time"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
)

// Rescue returns the changes to a stopped decider's store that make it the
// cluster's only decider. It is safe only if the others never run again, and if
// the caller waits so long before it writes them: until then, a host that the
// survivor does not know to run a movable process may still hold a lease.
func Rescue(self apptree.HostName, stored map[string][]byte, wall time.Time) (changes writebatch.Changes, wait time.Duration, err error) {
	d := &Decider{cfg: Config{Self: self}}
	switch err := d.load(stored); {
	case err != nil:
		return nil, 0, err
	case d.log == nil:
		return nil, 0, errors.New("this store never joined a cluster, so it has nothing to rescue; use another decider's")
	case d.planner.State().Deciders[self] == nil:
		return nil, 0, errors.New("this decider was removed from the cluster; use one that was not")
	}
	d.planner.Rescue(self, wall.UnixNano())
	state := d.planner.State()
	d.store(fscons.Output{
		Snapshot: &fscons.Snapshot{Index: state.Index, Members: logMembers(state.Members), Data: wire.Encode(state)},
		Vote:     &fscons.Vote{},
	})
	return d.journal.Next(0), max(d.longest, d.Timing()).Outlast(), nil
}
