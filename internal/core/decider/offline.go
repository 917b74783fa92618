package decider

import (
	"errors"
	"time"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/writebatch"
)

// StoredDefinition returns the definition in force according to a decider's
// store, or nil if that belongs to no cluster yet.
func StoredDefinition(stored map[string][]byte) (*apptree.Definition, error) {
	return replica.StoredDefinition(stored)
}

// Rescue returns the changes to a stopped decider's store that make it the
// cluster's only decider. It is safe only if the others never run again, and if
// the caller waits so long before it writes them: until then, a host that the
// survivor does not know to run a movable process may still hold a lease.
func Rescue(self apptree.HostName, stored map[string][]byte, wall time.Time) (changes writebatch.Changes, wait time.Duration, err error) {
	contents, err := store.Read(stored)
	if err != nil {
		return nil, 0, err
	}
	if contents.Cluster == "" {
		return nil, 0, errors.New("this store never joined a cluster, so it has nothing to rescue; use another decider's")
	}
	clock, cluster := steptime.NewClock(0), agreed.New(agreed.Local{Name: self})
	rescued := store.New(clock, contents.Log)
	if err := replica.New(clock, cluster, rescued, 0).Resume(contents.Cluster, contents.Log); err != nil {
		return nil, 0, err
	}
	if cluster.State().Deciders[self] == nil {
		return nil, 0, errors.New("this decider was removed from the cluster; use one that was not")
	}
	cluster.Planner().Rescue(self, wall.UnixNano())
	first := replica.FirstSnapshot(cluster.State())
	rescued.PutLog(fscons.Output{Snapshot: &first, Vote: &fscons.Vote{}})
	rescued.Sync()
	return rescued.Next(clock.Now()), max(contents.LongestLease, cluster.Timing()).Outlast(), nil
}
