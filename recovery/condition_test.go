package recovery

import (
	"testing"

	"coppice/apptree"
)

func TestProcessLeavesAnUnfitHostOnlyForAFitOne(t *testing.T) {
	f := newFixture(t, `process.db = {}`)
	db, unfit := f.node("db"), Condition{Lacks: map[apptree.Name]string{"db": "no carrier"}}
	f.run("h1", "db")
	f.conditions.see("h1", unfit)
	f.conditions.see("h2", unfit)
	f.conditions.leaveUnfitHosts(f.layout.componentOf(db))
	equal(t, "recovery with no fit host", f.recoveries.covering(db), nil)

	f.conditions.see("h2", Condition{})
	f.conditions.leaveUnfitHosts(f.layout.componentOf(db))
	equal(t, "it is shut down", f.recoveries.covering(db) != nil, true)
	equal(t, "next host", f.process("db").Prefer, "h2")
	equal(t, "stored conditions", len(f.state.Conditions), 1)
}
