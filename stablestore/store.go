// Package stablestore keeps a small set of keys and values durably in one bbolt
// file.
//
// It gives back exactly what was last written or refuses the file, because a voter
// that forgets a vote is worse than one that does not start. It cannot, however, tell
// a whole file that was restored from a backup from the original.
//
// Coppice's deciders and monitors each keep their state in one store.
//
// Start from [Open], read everything once with [Store.Load], and record each change
// with [Store.Write].
package stablestore

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"runtime/debug"
	"slices"

	bolt "go.etcd.io/bbolt"
)

// FormatVersion is the format that this package writes, and the newest it reads.
const FormatVersion = 1

// The reasons for which a file is refused. A refused file is left untouched.
var (
	ErrNewer   = errors.New("written by a newer version")
	ErrDamaged = errors.New("damaged")
	ErrLocked  = errors.New("in use by another process")
)

// Store is an open store. It is safe for concurrent use.
type Store struct {
	db   *bolt.DB
	path string
	id   string
}

// ID returns the random identity that the store was given when it was created.
func (s *Store) ID() string { return s.id }

// Load returns a copy of all keys and values.
func (s *Store) Load() (map[string][]byte, error) {
	values := map[string][]byte{}
	err := catchingFaults(func() error {
		return s.db.View(func(tx *bolt.Tx) error {
			return scan(tx, func(key, value []byte) { values[string(key)] = bytes.Clone(value) })
		})
	})
	if err != nil {
		return nil, named(s.path, err)
	}
	return values, nil
}

// Write applies all changes or none, and returns once they are on the disk. A
// nil value deletes its key; an empty one is kept. Keys have 1 to 32768 bytes.
// After an I/O error the changes may or may not have been made.
func (s *Store) Write(changes map[string][]byte) error {
	if len(changes) == 0 {
		return nil
	}
	err := catchingFaults(func() error {
		return s.db.Update(func(tx *bolt.Tx) error { return apply(tx, changes) })
	})
	return named(s.path, err)
}

func apply(tx *bolt.Tx, changes map[string][]byte) error {
	buckets, total, err := contents(tx)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(changes)) {
		key := []byte(name)
		err := remove(buckets, key, &total)
		if value := changes[name]; err == nil && value != nil {
			err = insert(tx, key, value, &total)
		}
		if err != nil {
			return fmt.Errorf("cannot write the key %.64q: %w", name, err)
		}
	}
	return putHeader(tx, digestKey, total[:])
}

func remove(buckets []*bolt.Bucket, key []byte, total *digest) error {
	for _, bucket := range buckets {
		if old := bucket.Get(key); old != nil {
			total.toggle(old)
			return bucket.Delete(key)
		}
	}
	return nil
}

func insert(tx *bolt.Tx, key, value []byte, total *digest) (err error) {
	record, home := seal(key, value), tx.Bucket(dataBucket)
	if len(record) > largeSize {
		if home, err = tx.CreateBucketIfNotExists(largeBucket); err != nil {
			return err
		}
	}
	total.toggle(record)
	return home.Put(key, record)
}

// Close releases the file.
func (s *Store) Close() error { return named(s.path, s.db.Close()) }

// catchingFaults turns the panics and memory faults that a bad page causes in bbolt into errors.
func catchingFaults(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = damaged("%v", cause)
		}
	}()
	return use()
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

func named(path string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("store %s: %w", path, err)
}
