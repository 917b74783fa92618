package recovery

import (
	"testing"

	"coppice/aggregate"
)

func TestStopWaitsForALaterMemberUnlessThatIsStuckAndNotCritical(t *testing.T) {
	for critical, want := range map[string]remainsKind{`["db"]`: allGone, `["db", "web"]`: stuck} {
		f := newFixture(t, `app.shop = { members = ["db", "web"], critical = `+critical+` }
			process = { db.host = "h1", web.host = "h2" }`)
		f.run("h1", "db")
		f.run("h2", "web")
		f.shutDown("shop")
		equal(t, "web waits for", f.survey("db").stops.leftAfter(f.node("web")), remains{})
		equal(t, "db waits for", f.survey("db").stops.leftAfter(f.node("db")), remains{busy, f.node("web")})
		f.records.host("h2").State = aggregate.Crashed
		equal(t, "with h2 lost, db waits for", f.survey("db").stops.leftAfter(f.node("db")).kind, want)
	}
}
