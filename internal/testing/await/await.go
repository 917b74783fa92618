// Package await is the one way in which tests wait: it repeats a check until the
// check passes or a time limit is over.
//
// A wait fails only if a check that began after the limit fails, so a test process
// that was held up gets one more look. Checks run on the caller's goroutine, and
// may end the test themselves.
//
// Tests call Until, NoError or Value. Benchmarks, examples and the test hosts have
// no testing.TB, and call Poll.
package await

import (
	"cmp"
	"errors"
	"fmt"
	"testing"
	"time"
)

// Limit bounds a wait. It is generous, for loaded machines. It must stay under 45 s:
// a test that hangs an exec relies on a file lease, which the kernel breaks by then.
const Limit = 40 * time.Second

// The pause between two checks is a twentieth of the time waited so far, within these
// bounds. A short wait thus ends promptly, and a long one costs little CPU.
const (
	shortestPause = 500 * time.Microsecond
	longestPause  = 20 * time.Millisecond
)

// Until waits until a condition holds, or else ends the test. What describes the
// condition, as in "the guard has ended".
func Until(t testing.TB, what string, holds func() bool) {
	t.Helper()
	NoError(t, what, func() error { return Check(holds(), "it is still not so") })
}

// NoError waits until a check returns nil, or else ends the test with its last error.
func NoError(t testing.TB, what string, check func() error) {
	t.Helper()
	if err := Poll(check); err != nil {
		t.Fatalf("waiting until %s: %v", what, err)
	}
}

// Value returns the first accepted result of look, or else ends the test with the last result.
func Value[T any](t testing.TB, what string, look func() T, accept func(T) bool) (seen T) {
	t.Helper()
	NoError(t, what, func() error {
		if seen = look(); accept(seen) {
			return nil
		}
		return lastSeen[T]{seen}
	})
	return seen
}

// lastSeen formats its value only if the wait fails.
type lastSeen[T any] struct{ value T }

func (l lastSeen[T]) Error() string { return fmt.Sprintf("last seen: %+v", l.value) }

// Check turns a condition into the result of a check: nil if it holds, and else the message.
func Check(holds bool, format string, args ...any) error {
	if holds {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// Abort marks a check's error as one that waiting cannot mend. The wait ends with it at once.
func Abort(err error) error { return aborted{err} }

type aborted struct{ error }

func (a aborted) Unwrap() error { return a.error }

// Poll repeats a check until it returns nil. After Limit it returns the check's last error.
func Poll(check func() error) error { return Pace{}.Poll(check) }

// Pace overrides the timing of a wait, for a measurement or a job that is known to be long.
type Pace struct {
	// Every is a fixed pause between two checks. With zero, the pause grows from 0.5 ms to 20 ms.
	Every time.Duration
	// Limit replaces the package's Limit, unless it is zero.
	Limit time.Duration
}

// Poll is the package's Poll at this pace.
func (p Pace) Poll(check func() error) error {
	limit := cmp.Or(p.Limit, Limit)
	for began := time.Now(); ; {
		waited := time.Since(began)
		err := check()
		if err == nil || errors.As(err, new(aborted)) {
			return err
		}
		if waited > limit {
			return fmt.Errorf("after %s: %w", limit, err)
		}
		time.Sleep(cmp.Or(p.Every, min(max(time.Since(began)/20, shortestPause), longestPause)))
	}
}
