package store_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"coppice/fscons"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
)

func write(s *store.Store, disk map[string][]byte) {
	s.Sync()
	maps.Copy(disk, s.Next(0))
	maps.DeleteFunc(disk, func(_ string, value []byte) bool { return value == nil })
	s.Done(0, nil)
}

func TestSnapshotReplacesOnlyTheEntriesUpToIt(t *testing.T) {
	clock, disk := steptime.NewClock(0), map[string][]byte{}
	s := store.New(clock, fscons.Saved{})
	s.PutCluster("c", fscons.Snapshot{Index: 4})
	s.PutLog(fscons.Output{Decided: []fscons.Entry{{Index: 5}, {Index: 6}, {Index: 7}}})
	s.PutLongestLease(testdecider.Lease)
	write(s, disk)
	contents, err := store.Read(disk)
	testdecider.Want(t, "error", err, nil)
	testdecider.Want(t, "cluster", contents.Cluster, "c")
	testdecider.Want(t, "longest lease", contents.LongestLease, testdecider.Lease)

	s = store.New(clock, contents.Log)
	testdecider.Want(t, "entries after a restart", s.Entries(), 3)
	s.PutLog(fscons.Output{Snapshot: &fscons.Snapshot{Index: 6}})
	write(s, disk)
	testdecider.Want(t, "entries", s.Entries(), 1)
	testdecider.Want(t, "keys", fmt.Sprint(slices.Sorted(maps.Keys(disk))), "[cluster entry/00000000000000000007 lease snapshot]")
}

func TestFieldOfANewerReleaseIsRefused(t *testing.T) {
	for _, key := range []string{"snapshot", "vote", "entry/00000000000000000001"} {
		_, err := store.Read(map[string][]byte{"cluster": wire.Encode("c"), key: wire.Encode(map[int]int{99: 1})})
		testdecider.Want(t, key, errors.Is(err, wire.ErrNewer), true)
	}
}
