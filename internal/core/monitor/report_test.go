package monitor

import (
	"fmt"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

func TestReportGivesEachChangeOnce(t *testing.T) {
	r := newReport("h1", parseTestDefinition(t))
	verdict := wire.Verdict{Name: "db", State: aggregate.Up}
	lack := func() wire.MonitorInfo {
		return wire.MonitorInfo{Condition: &recovery.Condition{Unguarded: "no guard"}}
	}
	r.setProcess(copyOf("db", 0))
	r.setVerdict(verdict)
	r.setInfo(lack())
	changes := r.takeChanges()
	want(t, "changes", fmt.Sprint(changes.Seq, len(changes.Processes), len(changes.Verdicts), changes.Monitor != nil), "1 1 1 true")

	r.setVerdict(verdict)
	r.setInfo(lack())
	r.setProcess(&localCopy{record: record{ID: first("web"), Disowned: true}})
	want(t, "after nothing new", r.takeChanges(), nil)

	r.setInfo(wire.MonitorInfo{Condition: &recovery.Condition{}})
	want(t, "a sound host's condition", r.takeChanges().Monitor.Condition, nil)
	r.beginRun(recovery.MonitorRun{Boot: 2})
	want(t, "a new run repeats all", len(r.takeChanges().Processes), 1)
}
