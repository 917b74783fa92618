// Package writebatch batches a core's changes to its store, so that the core never
// waits for the disk and still knows what has become durable.
//
// One write is under way at a time, and no change is durable before an earlier one.
//
// The cores of monitor and decider call it. Their shells do the writing.
package writebatch

import (
	"maps"
	"time"
)

const (
	// lazyDelay is how long a change that nothing waits for may stay unwritten, in
	// the hope of sharing a write with a later one.
	lazyDelay  = 100 * time.Millisecond
	retryDelay = time.Second
)

// Changes is one transaction. A nil value deletes its key.
type Changes = map[string][]byte

// Mark stands for all changes made up to some moment.
type Mark uint64

// Batcher holds the changes that are not durable yet. Its zero value is empty.
type Batcher struct {
	pending, writing Changes
	// made counts the changes.
	made Mark
	// sent is the last change in the write under way, awaited the last that Sync was
	// called for, and durable the last on stable storage.
	sent, awaited, durable Mark

	pendingSince, writingSince, retryAt time.Duration
	err                                 error
}

// Put sets a key, or deletes it if the value is nil.
func (b *Batcher) Put(now time.Duration, key string, value []byte) {
	if b.pending == nil {
		b.pending, b.pendingSince = Changes{}, now
	}
	b.pending[key] = value
	b.made++
}

// Sync asks for all changes so far to be written at once, and returns the
// mark to pass to Durable.
func (b *Batcher) Sync() Mark {
	b.awaited = b.made
	return b.made
}

// Durable reports whether all changes up to the mark are on stable storage.
func (b *Batcher) Durable(mark Mark) bool { return mark <= b.durable }

// Next returns the transaction to write now, or nil. Done must follow it.
func (b *Batcher) Next(now time.Duration) Changes {
	if due, ok := b.Deadline(); !ok || now < due {
		return nil
	}
	b.writing, b.pending, b.sent, b.writingSince = b.pending, nil, b.made, now
	return b.writing
}

// Deadline returns when Next will have a transaction.
func (b *Batcher) Deadline() (time.Duration, bool) {
	switch {
	case b.pending == nil || b.writing != nil:
		return 0, false
	case b.err != nil:
		return b.retryAt, true
	case b.awaited > b.durable:
		return b.pendingSince, true
	}
	return b.pendingSince + lazyDelay, true
}

// Done takes the result of the write. A failed one is tried again.
func (b *Batcher) Done(now time.Duration, err error) {
	if b.err = err; err == nil {
		b.durable = b.sent
	} else {
		again := maps.Clone(b.writing)
		maps.Copy(again, b.pending)
		b.pending, b.retryAt = again, now+retryDelay
	}
	b.writing = nil
}

// Err returns the error of the last write.
func (b *Batcher) Err() error { return b.err }

// Waited returns how long the write under way has taken.
func (b *Batcher) Waited(now time.Duration) time.Duration {
	if b.writing == nil {
		return 0
	}
	return now - b.writingSince
}

// Clean reports whether everything is durable.
func (b *Batcher) Clean() bool { return b.durable == b.made }
