package recovery

import (
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
)

func TestDisplayMakesOneEventForEachChangeAndOneRowForEachEntry(t *testing.T) {
	f := newFixture(t, shop)
	for _, state := range []aggregate.State{aggregate.Starting, aggregate.Starting, aggregate.Up} {
		f.display.show(f.node("db"), state, "")
	}
	f.display.endEntry()
	f.display.endEntry()
	equal(t, "events", len(f.events.takeFresh()), 2)
	equal(t, "rows", len(f.state.History.Rows), 1)
	equal(t, "row", f.state.History.Rows[0].Changes, aggregate.Vector[apptree.Name]{"db": {State: aggregate.Up}})
}
