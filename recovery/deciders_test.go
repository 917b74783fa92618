package recovery

import (
	"maps"
	"slices"
	"testing"

	"coppice/aggregate"
)

func TestDecidersJoinFirstAndTheSilentLeaveFirst(t *testing.T) {
	f := newFixture(t, shop)
	next := parse(t, `cluster.deciders = ["h1", "h4", "h5"]
		host = { h1.address = "h1", h4.address = "h4", h5.address = "h5" }
		process.p = { command = "x", host = "h1" }`)
	f.deciders.see(DeciderView{Name: "h2", State: aggregate.Up})
	var steps []Seat
	for step, more := f.deciders.stepTowards(next); more; step, more = f.deciders.stepTowards(next) {
		f.deciders.change(step, next)
		steps = append(steps, step)
		equal(t, "records", slices.Sorted(maps.Keys(f.state.Deciders)), f.state.Members)
	}
	equal(t, "steps", steps, []Seat{{Host: "h4"}, {Host: "h5"}, {Host: "h3", Remove: true}, {Host: "h2", Remove: true}})
	equal(t, "endpoint", f.deciders.endpoint("h4", nil), "h4:7420")
}
