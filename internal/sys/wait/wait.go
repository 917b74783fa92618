// Package wait holds three small idioms for goroutines: a sleep that a context can
// end, a wake-up that never blocks, and a check for a closed channel.
//
// None of them blocks once its context has ended. All code that does I/O may use
// them. Tests wait for conditions with package await instead.
package wait

import (
	"context"
	"time"
)

// Sleep lets d pass, and returns false as soon as ctx has ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Nudge wakes the reader of a channel with a buffer of one. It never blocks, so
// several nudges before the reader wakes count as one.
func Nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// IsClosed reports whether a channel is closed. Nothing may ever be sent on it.
func IsClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
