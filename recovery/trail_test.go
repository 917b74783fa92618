package recovery

import "testing"

func TestFullTrailKeepsItsBeginningUntilTheTroubleIsOver(t *testing.T) {
	f := newFixture(t, shop)
	f.records.host("h1").Drained = true
	for range 2 * keptTrail {
		f.trails.tell("h1", "", "trouble")
		f.trails.endEntry()
	}
	trail := f.state.Trails["h1"]
	equal(t, "length", len(trail), keptTrail)
	equal(t, "first and last", []uint64{trail[0].Seq, trail[keptTrail-1].Seq}, []uint64{1, 2 * keptTrail})

	f.records.host("h1").Drained = false
	f.trails.endEntry()
	f.trails.tell("h1", "", "new trouble")
	equal(t, "length of a new trail", len(f.state.Trails["h1"]), 1)
}
