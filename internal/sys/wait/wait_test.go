package wait

import (
	"context"
	"testing"
	"time"
)

func TestSleepTellsWhetherToGoOn(t *testing.T) {
	if !Sleep(t.Context(), time.Microsecond) {
		t.Error("a whole sleep says that the context has ended")
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	// With no time to wait, either case of the select may be taken.
	for range 64 {
		if Sleep(ended, 0) || Sleep(ended, time.Hour) {
			t.Fatal("a loop would go on after its context has ended")
		}
	}
}

func TestNudgesMerge(t *testing.T) {
	c := make(chan struct{}, 1)
	Nudge(c)
	Nudge(c)
	if len(c) != 1 {
		t.Error("no nudge waits")
	}
}

func TestIsClosed(t *testing.T) {
	c := make(chan struct{})
	before := IsClosed(c)
	if close(c); before || !IsClosed(c) {
		t.Errorf("before the close: %t, after it: %t", before, IsClosed(c))
	}
}
