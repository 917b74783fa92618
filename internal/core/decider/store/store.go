// Package store is the layout of a decider's store: its keys, and what they hold.
//
// The store has one snapshot, and every entry after it up to the last one written.
//
// Package replica keeps the log in it, and package leasing the longest lease. The
// Decider passes the batched changes to its shell, which does the writing.
package store

import (
	"fmt"
	"time"

	"coppice/fscons"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
)

// Values are CBOR.
const (
	clusterKey  = "cluster"
	snapshotKey = "snapshot"
	voteKey     = "vote"
	leaseKey    = "lease"
)

func entryKey(index uint64) string { return fmt.Sprintf("entry/%020d", index) }

// Contents is what an earlier run has left.
type Contents struct {
	// Cluster is empty if that run never joined one.
	Cluster wire.ClusterID
	Log     fscons.Saved
	// LongestLease is the longest that it may have granted.
	LongestLease lease.Timing
}

// Read decodes a whole store.
func Read(stored map[string][]byte) (c Contents, err error) {
	var longest time.Duration
	for _, err := range []error{
		read(stored, clusterKey, &c.Cluster), read(stored, snapshotKey, &c.Log.Snapshot),
		read(stored, voteKey, &c.Log.Vote), read(stored, leaseKey, &longest),
	} {
		if err != nil {
			return c, err
		}
	}
	c.LongestLease = lease.Timing(longest)
	if c.Cluster != "" {
		c.Log.Entries, err = readEntries(stored, c.Log.Snapshot.Index)
	}
	return c, err
}

// ReadDecided decodes only the snapshot and the entries. It returns nil for a
// store that belongs to no cluster.
func ReadDecided(stored map[string][]byte) (saved *fscons.Saved, err error) {
	if stored[clusterKey] == nil {
		return nil, nil
	}
	saved = &fscons.Saved{}
	if err := read(stored, snapshotKey, &saved.Snapshot); err != nil {
		return nil, err
	}
	saved.Entries, err = readEntries(stored, saved.Snapshot.Index)
	return saved, err
}

func readEntries(stored map[string][]byte, after uint64) (entries []fscons.Entry, err error) {
	for index := after + 1; stored[entryKey(index)] != nil; index++ {
		var entry fscons.Entry
		if err := read(stored, entryKey(index), &entry); err != nil {
			return nil, err
		}
		entries = append(entries, entry)
	}
	return entries, nil
}

func read[T any](stored map[string][]byte, key string, into *T) (err error) {
	if data, ok := stored[key]; ok {
		if *into, err = wire.DecodeWhole[T](data); err != nil {
			return fmt.Errorf("its %s cannot be read: %w", key, err)
		}
	}
	return nil
}

// Store takes changes. Its Batcher says when they are durable.
type Store struct {
	writebatch.Batcher
	clock *steptime.Clock
	// The store has the entries after snapshotIndex, up to lastIndex.
	snapshotIndex, lastIndex uint64
}

// New continues a store that holds this much of the log.
func New(clock *steptime.Clock, saved fscons.Saved) *Store {
	s := &Store{clock: clock, snapshotIndex: saved.Snapshot.Index, lastIndex: saved.Snapshot.Index}
	if n := len(saved.Entries); n > 0 {
		s.lastIndex = saved.Entries[n-1].Index
	}
	return s
}

// PutCluster begins the log of a cluster in an empty store.
func (s *Store) PutCluster(id wire.ClusterID, snapshot fscons.Snapshot) {
	s.Put(s.clock.Now(), clusterKey, wire.Encode(id))
	s.Put(s.clock.Now(), snapshotKey, wire.Encode(snapshot))
	s.snapshotIndex, s.lastIndex = snapshot.Index, snapshot.Index
}

// PutLog takes what the log wants kept, and deletes the entries that a snapshot replaces.
func (s *Store) PutLog(out fscons.Output) {
	now := s.clock.Now()
	if out.Snapshot != nil {
		s.Put(now, snapshotKey, wire.Encode(out.Snapshot))
		for index := s.snapshotIndex + 1; index <= min(s.lastIndex, out.Snapshot.Index); index++ {
			s.Put(now, entryKey(index), nil)
		}
		s.snapshotIndex, s.lastIndex = out.Snapshot.Index, max(s.lastIndex, out.Snapshot.Index)
	}
	for _, entry := range out.Decided {
		s.Put(now, entryKey(entry.Index), wire.Encode(entry))
		s.lastIndex = entry.Index
	}
	if out.Vote != nil {
		s.Put(now, voteKey, wire.Encode(out.Vote))
	}
}

// PutLongestLease records the longest lease that this decider may grant.
func (s *Store) PutLongestLease(longest lease.Timing) {
	s.Put(s.clock.Now(), leaseKey, wire.Encode(longest.Lease()))
}

// Entries returns how many follow the snapshot.
func (s *Store) Entries() uint64 { return s.lastIndex - s.snapshotIndex }
