package monitor

import (
	"testing"
	"time"
)

func TestDepartureWaitsForTheDecidersOnlyForABoundedTime(t *testing.T) {
	d := &departure{clock: &clock{}}
	aloneAt := func(now time.Duration) bool {
		d.clock.now = now
		return d.stopsAlone()
	}
	d.acknowledged()
	want(t, "before it begins", aloneAt(0), false)
	d.begin(10, false)
	want(t, "while it waits", aloneAt(9), false)
	d.begin(10, false)
	want(t, "unacknowledged, though asked again", aloneAt(10), true)
	d.acknowledged()
	want(t, "acknowledged", aloneAt(9+orderlyStopLimit), false)
	d.acknowledged()
	want(t, "though acknowledged again", aloneAt(10+orderlyStopLimit), true)
}

func TestDepartureAloneIgnoresTheDeciders(t *testing.T) {
	d := &departure{clock: &clock{}}
	d.begin(10, true)
	d.acknowledged()
	want(t, "alone, exits", [2]bool{d.stopsAlone(), d.exitsWhenIdle()}, [2]bool{true, false})
	want(t, "forced twice, exits", [3]bool{d.force(), d.force(), d.exitsWhenIdle()}, [3]bool{true, false, true})
}
