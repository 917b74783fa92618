package recovery

import (
	"testing"

	"coppice/aggregate"
)

func TestReconcilerActsOnlyOnTouchedComponents(t *testing.T) {
	f := newFixture(t, `process = { a = {}, b.needs = ["a"], other = {} }`)
	f.agenda.touch(f.node("b"))
	f.reconciler.reconcile()
	equal(t, "stages", []Stage{f.process("a").Stage, f.process("b").Stage, f.process("other").Stage}, []Stage{Ordered, Gone, Gone})
	equal(t, "shown", f.process("a").Shown.State, aggregate.Starting)
}

func TestReconcilerStopsTheLastMemberFirst(t *testing.T) {
	f := newFixture(t, shop)
	f.run("h1", "db", "web")
	f.shutDown("shop")
	f.reconciler.reconcile()
	equal(t, "stopping", []bool{f.process("db").Stopping, f.process("web").Stopping}, []bool{false, true})
}
