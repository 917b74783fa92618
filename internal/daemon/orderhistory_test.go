package daemon

import (
	"fmt"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/testing/expect"
	"coppice/recovery"
)

func reloadAt(index int) api.ProcessOrder {
	return api.ProcessOrder{Command: recovery.Command{ID: recovery.CommandID(fmt.Sprint(index)), Verb: recovery.Reload}, Index: uint64(index), Name: "web"}
}

func TestAnOrderBeginsOnceEvenWhenItIsForgotten(t *testing.T) {
	var history orderHistory
	for index := 1; index <= keptOrders+2; index++ {
		entry, isNew := history.enter(reloadAt(index))
		again, isNewAgain := history.enter(reloadAt(index))
		if !isNew || isNewAgain || again != entry {
			t.Fatalf("order %d was new: %t, and then %t", index, isNew, isNewAgain)
		}
		entry.finish(api.Done, "")
	}
	entry, isNew := history.enter(reloadAt(1))
	expect.Equal(t, "the first is new again", isNew, false)
	expect.Equal(t, "its outcome", entry.outcome.Progress, api.Failed)
	expect.Equal(t, "entries", len(history.entries), keptOrders)
}

func TestOpenOrdersAreBoundedAndReloadsTakeTurns(t *testing.T) {
	var history orderHistory
	for index := 1; index <= maxOpenOrders; index++ {
		entry, _ := history.enter(reloadAt(index))
		expect.Equal(t, "reloads before it", len(history.reloadsBefore(entry)), index-1)
	}
	entry, isNew := history.enter(reloadAt(maxOpenOrders + 1))
	expect.Equal(t, "one more begins", isNew, false)
	expect.Equal(t, "its outcome", entry.outcome.Progress, api.Failed)
}
