package recovery

import (
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
)

func TestReviewRefusesToChangeWhatCannotBeStopped(t *testing.T) {
	f := newFixture(t, `process = { db.host = "h1", web.host = "h2" }`)
	next := parse(t, threeHosts+`process = { db = { host = "h1", command = "new" }, web.host = "h2" }`)
	f.run("h1", "db")
	f.run("h2", "web")
	f.records.host("h2").State = aggregate.Crashed
	equal(t, "refusal", f.review.check(next), nil)
	equal(t, "voters", f.review.voters(next), []apptree.HostName{"h1"})
	f.records.host("h1").State = aggregate.Crashed
	refused(t, f.review.check(next), "changes db, which cannot be stopped")
}
