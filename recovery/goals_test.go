package recovery

import (
	"testing"
	"time"

	"coppice/apptree"
)

func TestEachStartIsAHigherIncarnationUnderItsHostsEpoch(t *testing.T) {
	f := newFixture(t, `process = { movable = {}, pinned.host = "h1" }`)
	f.records.host("h1").Epoch, f.state.LeastIncarnation = 9, 40
	for name, epoch := range map[apptree.Name]uint64{"movable": 9, "pinned": 0} {
		f.goals.orderStart(f.node(name), "h1")
		goal, _ := f.goals.of(name)
		equal(t, "after the start", goal, Goal{Name: name, Host: "h1", Incarnation: 41, Run: true, Epoch: epoch})
		f.goals.orderStop(f.node(name))
		goal, _ = f.goals.of(name)
		equal(t, "after the stop", goal, Goal{Name: name, Host: "h1", Incarnation: 41, Epoch: epoch})
	}
}

func TestLaterRulesKeepWhenAProcessWasOrdered(t *testing.T) {
	f := newFixture(t, shop)
	f.state.Rules = SickHostRules
	f.run("h1", "db")
	orderedAt := f.process("db").OrderedAt
	f.begin(2, Entry{Time: 2 * time.Hour})
	f.switchOn(ServiceRules)
	equal(t, "rules", f.Rules(), ServiceRules)
	equal(t, "ordered at", f.process("db").OrderedAt, orderedAt)
}
