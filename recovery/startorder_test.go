package recovery

import (
	"fmt"
	"testing"
)

func TestStartWaitsUntilWhatComesBeforeIsReady(t *testing.T) {
	f := newFixture(t, shop)
	db := f.process("db")
	f.run("h1", "db")
	for _, db.Stage = range []Stage{Ordered, Started, Ready, Ended, Gone} {
		equal(t, fmt.Sprint("web may start at stage ", db.Stage), f.survey("db").starts.mayStart(f.node("web")), db.Stage == Ready)
	}
}

func TestAfterPassesOverAnUntrustedProcessAndNeedsDoesNot(t *testing.T) {
	f := newFixture(t, `process = { db = {}, web.needs = ["db"], report.after = ["db"] }`)
	f.process("db").Outcome = Distrusted
	starts := &f.survey("db").starts
	equal(t, "needs", starts.prerequisites(f.node("web")), readiness{blocked, f.node("db")})
	equal(t, "after", starts.prerequisites(f.node("report")), readiness{})
}
