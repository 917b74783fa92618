// Package writebatch batches a core's changes to its store. One write is under way
// at a time, the core never waits for it, and it learns what has become durable.
package writebatch

import (
	"maps"
	"time"
)

const (
	// lazyDelay lets a change that nothing waits for ride with a later one.
	lazyDelay  = 100 * time.Millisecond
	retryDelay = time.Second
)

// Changes is one transaction. A nil value deletes its key.
type Changes = map[string][]byte

// Mark stands for all changes made up to some moment.
type Mark uint64

// Journal holds the changes that are not durable yet. Its zero value is empty.
type Journal struct {
	pending, writing Changes
	// made counts changes. The others are how far the write under way reaches,
	// how far somebody waits, and what is durable.
	made, sent, awaited, durable Mark

	pendingSince, writingSince, retryAt time.Duration
	err                                 error
}

// Put sets a key, or deletes it if the value is nil.
func (j *Journal) Put(now time.Duration, key string, value []byte) {
	if j.pending == nil {
		j.pending, j.pendingSince = Changes{}, now
	}
	j.pending[key] = value
	j.made++
}

// Sync asks for all changes so far to be written at once.
func (j *Journal) Sync() Mark {
	j.awaited = j.made
	return j.made
}

// Durable reports whether all changes up to the mark are on stable storage.
func (j *Journal) Durable(mark Mark) bool { return mark <= j.durable }

// Next returns the transaction to write now, or nil. Done must follow it.
func (j *Journal) Next(now time.Duration) Changes {
	if due, ok := j.Deadline(); !ok || now < due {
		return nil
	}
	j.writing, j.pending, j.sent, j.writingSince = j.pending, nil, j.made, now
	return j.writing
}

// Deadline returns when Next will have a transaction.
func (j *Journal) Deadline() (time.Duration, bool) {
	switch {
	case j.pending == nil || j.writing != nil:
		return 0, false
	case j.err != nil:
		return j.retryAt, true
	case j.awaited > j.durable:
		return j.pendingSince, true
	}
	return j.pendingSince + lazyDelay, true
}

// Done takes the result of the write. A failed one is tried again.
func (j *Journal) Done(now time.Duration, err error) {
	if j.err = err; err == nil {
		j.durable = j.sent
	} else {
		again := maps.Clone(j.writing)
		maps.Copy(again, j.pending)
		j.pending, j.retryAt = again, now+retryDelay
	}
	j.writing = nil
}

// Err returns the error of the last write.
func (j *Journal) Err() error { return j.err }

// Waited returns how long the write under way has taken.
func (j *Journal) Waited(now time.Duration) time.Duration {
	if j.writing == nil {
		return 0
	}
	return now - j.writingSince
}

// Clean reports whether everything is durable.
func (j *Journal) Clean() bool { return j.durable == j.made }
