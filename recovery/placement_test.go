package recovery

import (
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
)

func TestPlacerPrefersTheLastHostAndSkipsOneThatDoesNotSuit(t *testing.T) {
	for name, spoil := range map[string]func(fixture){
		"lost":      func(f fixture) { f.records.host("h2").State = aggregate.Crashed },
		"drained":   func(f fixture) { f.records.host("h2").Drained = true },
		"no lease":  func(f fixture) { f.records.host("h2").View.Holds = 0 },
		"unguarded": func(f fixture) { f.state.Conditions["h2"] = Condition{Unguarded: "no guard"} },
		"unfit":     func(f fixture) { f.state.Conditions["h2"] = Condition{Lacks: map[apptree.Name]string{"a": "carrier"}} },
		"spent":     func(f fixture) { f.process("a").Budget.Spent = []apptree.HostName{"h2"} },
		"apart":     func(f fixture) { f.run("h2", "b") },
	} {
		f := newFixture(t, `process = { a = {}, b.apart = ["a"] }`)
		f.process("a").Host = "h2"
		equal(t, "at first", f.placer.place(f.node("a")), placement{host: "h2"})
		spoil(f)
		equal(t, name, f.placer.place(f.node("a")), placement{host: "h1"})
	}
}

func TestPlacerLeavesRoomForThoseKeptApart(t *testing.T) {
	f := newFixture(t, `process = { a = { hosts = ["h1", "h3"], apart = ["b", "c"] }, b.apart = ["c"], c = {} }`)
	equal(t, "place", f.placer.place(f.node("a")), placement{host: "h3"})
}
