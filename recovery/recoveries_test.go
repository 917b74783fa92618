package recovery

import (
	"testing"

	"coppice/apptree"
)

func TestRecoveryDrawsInWhatNeedsItsRootButNotWhatIsAfterIt(t *testing.T) {
	f := newFixture(t, `process = { db = {}, web.needs = ["db"], report.after = ["db"] }`)
	f.shutDown("db")
	equal(t, "roots", f.recoveries.covering(f.node("web")).Roots, []apptree.Name{"db", "web"})
	equal(t, "recovery of report", f.recoveries.covering(f.node("report")), nil)
}

func TestOverlappingRecoveriesBecomeOne(t *testing.T) {
	f := newFixture(t, shop)
	f.shutDown("db")
	f.shutDown("web")
	equal(t, "recoveries side by side", len(f.state.Recoveries), 2)
	f.shutDown("shop")
	equal(t, "recoveries", len(f.state.Recoveries), 1)
	equal(t, "root", f.recoveries.rootAbove(f.node("db")).Name, "shop")
	f.recoveries.setRoots(f.recoveries.covering(f.node("db")), nil)
	equal(t, "what is left", len(f.state.Recoveries)+len(f.recoveries.rootOf), 0)
}
