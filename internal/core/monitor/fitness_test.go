package monitor

import (
	"testing"
	"time"

	"coppice/apptree"
)

func TestStartLackCountsOnceItHasLastedAndUntilTheStartIsLongOver(t *testing.T) {
	f := newFitness(&clock{})
	lackAt := func(now time.Duration, starting bool) string {
		f.clock.now = now
		return f.lacks(func(apptree.Name) bool { return starting })["db"]
	}
	f.setStartLack("db", "no tasks")
	want(t, "at first", lackAt(startLackNotice-1, true), "")
	want(t, "deadline", f.deadline(), startLackNotice)
	want(t, "once it has lasted", lackAt(startLackNotice, true), "no tasks")
	want(t, "when the start is called off", lackAt(time.Hour, false), "no tasks")
	want(t, "just before it is forgotten", lackAt(time.Hour+startLackMemory-1, false), "no tasks")
	want(t, "then", lackAt(time.Hour+startLackMemory, false), "")

	f.setStartLack("db", "no tasks")
	f.setStartLack("db", "")
	want(t, "after a start that succeeded", lackAt(2*time.Hour, true), "")
	f.setNetworkLacks(map[apptree.Name]string{"db": "no carrier"})
	want(t, "the network's counts at once", lackAt(2*time.Hour, true), "no carrier")
}
