package daemon

import (
	"fmt"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/testing/expect"
	"coppice/recovery"
)

func reloadAt(index int) api.Errand {
	return api.Errand{Command: recovery.Command{ID: recovery.CommandID(fmt.Sprint(index)), Verb: recovery.Reload}, Index: uint64(index), Name: "web"}
}

func TestAnErrandBeginsOnceEvenWhenItIsForgotten(t *testing.T) {
	var book errandBook
	for index := 1; index <= keptErrands+2; index++ {
		entry, isNew := book.enter(reloadAt(index))
		again, isNewAgain := book.enter(reloadAt(index))
		if !isNew || isNewAgain || again != entry {
			t.Fatalf("errand %d was new: %t, and then %t", index, isNew, isNewAgain)
		}
		entry.finish(api.Done, "")
	}
	entry, isNew := book.enter(reloadAt(1))
	expect.Equal(t, "the first is new again", isNew, false)
	expect.Equal(t, "its outcome", entry.outcome.Progress, api.Failed)
	expect.Equal(t, "entries", len(book.entries), keptErrands)
}

func TestOpenErrandsAreBoundedAndReloadsTakeTurns(t *testing.T) {
	var book errandBook
	for index := 1; index <= maxOpenErrands; index++ {
		entry, _ := book.enter(reloadAt(index))
		expect.Equal(t, "reloads before it", len(book.reloadsBefore(entry)), index-1)
	}
	entry, isNew := book.enter(reloadAt(maxOpenErrands + 1))
	expect.Equal(t, "one more begins", isNew, false)
	expect.Equal(t, "its outcome", entry.outcome.Progress, api.Failed)
}
