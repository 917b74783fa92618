package daemon

import (
	"testing"

	"coppice/internal/core/api"
)

func TestEveryClientOfACommandGetsItsAnswerOnce(t *testing.T) {
	waiters := commandWaiters{}
	first, retry, other := waiters.add("a"), waiters.add("a"), waiters.add("b")
	waiters.answer("a", api.Response{Index: 7})
	waiters.answer("a", api.Response{Index: 8})
	if (<-first).Index != 7 || (<-retry).Index != 7 || len(first)+len(retry)+len(other) > 0 {
		t.Error("an answer is wrong, repeated, or given to another command's client")
	}
}

func TestIndexWatchWakesOnlyOnAChange(t *testing.T) {
	var watch indexWatch
	watch.set(3)
	for _, index := range []uint64{3, 4, 4, 5} {
		changed, was := watch.changed(), watch.index
		watch.set(index)
		woken := false
		select {
		case <-changed:
			woken = true
		default:
		}
		if woken != (index != was) {
			t.Errorf("from %d to %d, woken: %t", was, index, woken)
		}
	}
}
