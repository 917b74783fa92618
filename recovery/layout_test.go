package recovery

import (
	"testing"

	"coppice/apptree"
)

func TestLayoutJoinsOnlyTreesThatAffectEachOther(t *testing.T) {
	var l layout
	l.reset(parse(t, threeHosts+`process = { a = {}, alone = {}, b.needs = ["a"], c.after = ["b"], d.apart = ["c"] }`))
	equal(t, "components", len(l.components()), 2)
	for slot, name := range []apptree.Name{"a", "b", "c", "d"} {
		equal(t, "component", l.componentOf(l.node(name)).number, 0)
		equal(t, "slot", l.slot(l.node(name)), slot)
	}
}

func TestGroupIsTheMovableProcessesOfTheOutermostTogether(t *testing.T) {
	f := newFixture(t, `
		app.outer = { members = ["a", "inner", "pinned"], together = true }
		app.inner = { members = ["b"], together = true }
		process = { a = {}, b = {}, pinned.host = "h3" }`)
	equal(t, "group of b", f.layout.group(f.node("b")), f.nodes("a", "b"))
	equal(t, "group of a pinned process", f.layout.group(f.node("pinned")), f.nodes("pinned"))
	equal(t, "h3 takes movable processes", f.layout.takesMovable("h3"), false)
}

func TestAppendingToAGroupLeavesTheDefinitionAlone(t *testing.T) {
	f := newFixture(t, `process = { a = {}, b = {} }`)
	equal(t, "length", len(append(f.layout.group(f.node("a")), nil)), 2)
	equal(t, "nodes", f.layout.nodes(), f.nodes("a", "b"))
}
