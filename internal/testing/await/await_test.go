package await

import (
	"errors"
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"
)

// recorder keeps a failure's message, and lets the test go on.
type recorder struct {
	testing.TB
	failure string
}

func (r *recorder) Fatalf(format string, args ...any) { r.failure = fmt.Sprintf(format, args...) }

func TestAFailureSaysWhatWasAwaitedAndLastSeen(t *testing.T) {
	for want, wait := range map[string]func(testing.TB){
		"waiting until it rains: after 40s: it is still not so": func(t testing.TB) { Until(t, "it rains", func() bool { return false }) },
		"waiting until it rains: after 40s: EOF":                func(t testing.TB) { NoError(t, "it rains", func() error { return io.EOF }) },
		"waiting until it rains: after 40s: last seen: sun": func(t testing.TB) {
			Value(t, "it rains", func() string { return "sun" }, func(sky string) bool { return sky == "rain" })
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := &recorder{TB: t}
			if wait(r); r.failure != want {
				t.Errorf("got %q, want %q", r.failure, want)
			}
		})
	}
}

func TestAWaitEndsSoonAfterItsConditionHolds(t *testing.T) {
	for holdsAt, slack := range map[time.Duration]time.Duration{0: 0, 10 * time.Millisecond: time.Millisecond, 30 * time.Second: longestPause} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			seen := Value(t, "time has passed", func() time.Duration { return time.Since(began) }, func(d time.Duration) bool { return d >= holdsAt })
			if seen < holdsAt || seen > holdsAt+slack {
				t.Errorf("a condition that held at %s was seen at %s", holdsAt, seen)
			}
		})
	}
}

func TestACheckThatOutlastsTheLimitIsRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		checks := 0
		Until(t, "the second check", func() bool {
			time.Sleep(2 * Limit)
			checks++
			return checks == 2
		})
	})
}

func TestAbortEndsAWaitAtOnce(t *testing.T) {
	checks := 0
	if err := Poll(func() error { checks++; return Abort(io.EOF) }); !errors.Is(err, io.EOF) || checks != 1 {
		t.Errorf("got %v after %d checks", err, checks)
	}
}

func TestAPaceSetsThePauseAndTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		checks := 0
		err := Pace{Every: time.Minute, Limit: time.Hour}.Poll(func() error { checks++; return io.EOF })
		if !errors.Is(err, io.EOF) || checks != 62 {
			t.Errorf("got %v after %d checks", err, checks)
		}
	})
}
