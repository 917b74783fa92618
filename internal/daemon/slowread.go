package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// startPatience is how long a daemon that has a store waits at its start for a
	// file that it can do without. Meanwhile its host's lease is running.
	startPatience = 100 * time.Millisecond
	// firstPatience is for a file that it cannot do without.
	firstPatience = 30 * time.Second
	// hangTime is how long a later read may take before it is said to hang.
	hangTime = 2 * time.Second
)

var errHangs = errors.New("hangs; check its disk")

// slowRead is a read that may hang, as on a lost NFS server, and cannot be interrupted.
type slowRead[T any] struct {
	path  string
	done  chan struct{}
	value T
	err   error
}

func beginRead[T any](path string, read func() (T, error)) *slowRead[T] {
	r := &slowRead[T]{path: path, done: make(chan struct{})}
	go func() {
		defer close(r.done)
		r.value, r.err = read()
	}()
	return r
}

func (r *slowRead[T]) hangs() error { return fmt.Errorf("reading %s %w", r.path, errHangs) }

// await gives up on the read after patience.
func (r *slowRead[T]) await(patience time.Duration) (value T, err error) {
	// Wait in two halves. If this whole process is stalled for longer than patience, the
	// first half ends at once afterwards, and the second gives the read its time.
	for range 2 {
		select {
		case <-r.done:
			return r.value, r.err
		case <-time.After(patience / 2):
		}
	}
	return value, r.hangs()
}

// awaitWhile waits for as long as ctx lasts, and complains if that takes too long.
func (r *slowRead[T]) awaitWhile(ctx context.Context, complain func(error)) (value T, err error) {
	for slow := time.After(hangTime); ; {
		select {
		case <-r.done:
			return r.value, r.err
		case <-slow:
			complain(r.hangs())
		case <-ctx.Done():
			return value, ctx.Err()
		}
	}
}
