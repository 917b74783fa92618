package recovery

import (
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
)

func TestCrashIsJudgedOnceHoweverOftenItIsReported(t *testing.T) {
	f := newFixture(t, shop)
	f.run("h1", "db", "web")
	report := Observation{Name: "db", Host: "h1", Incarnation: 1}
	for _, report.State = range []aggregate.State{aggregate.Crashed, aggregate.Crashed, aggregate.Up} {
		f.reports.observe(report)
		equal(t, "stage", f.process("db").Stage, Ended)
	}
	report.State, report.Gone = aggregate.Crashed, true
	f.reports.observe(report)
	equal(t, "crashes", f.process("db").Budget.Streak, 1)
	equal(t, "roots", f.recoveries.covering(f.node("web")).Roots, []apptree.Name{"shop"})
}
