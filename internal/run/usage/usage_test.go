package usage

import (
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/detector"
)

func TestCPUIsAveragedOverItsWindow(t *testing.T) {
	bound := apptree.CPUBound{Percent: 90, For: 4 * time.Second}
	// Each digit is the tenths of a core used in one second; x is a whole core.
	for load, want := range map[string]int{"xxxxxx": 4, "xxx0xxx0xxx": -1, "00xx7xx": 6, "8888888": -1} {
		var history cpuHistory
		var spent time.Duration
		history.excess(time.Unix(0, 0), detector.Usage{}, bound)
		got := -1
		for i := 0; i < len(load) && got < 0; i++ {
			spent += time.Duration(strings.IndexByte("0123456789x", load[i])) * 100 * time.Millisecond
			if history.excess(time.Unix(int64(i+1), 0), detector.Usage{CPU: spent}, bound) != "" {
				got = i + 1
			}
		}
		if got != want {
			t.Errorf("%s: hung after second %d; want %d", load, got, want)
		}
	}
}

func TestCPUOfAWorkerThatIsReapedLateCountsOnce(t *testing.T) {
	var history cpuHistory
	for i, step := range []struct{ own, reaped, total time.Duration }{
		{100, 0, 100},
		{1, 0, 100},   // the worker is a zombie
		{2, 100, 102}, // it is reaped, and had spent one more
		{2, 110, 112}, // others came and went between two looks
		{52, 110, 162},
		{2, 110, 162}, // an orphan has ended, whom no member reaps
		{12, 110, 172},
	} {
		if history.add(detector.Usage{CPU: step.own, ReapedCPU: step.reaped}); history.total != step.total {
			t.Errorf("step %d: the total is %d; want %d", i, history.total, step.total)
		}
	}
}
