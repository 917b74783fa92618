package monitor

import (
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

func TestVerdictEndsWithTheIncarnationThatItIsAbout(t *testing.T) {
	def, err := apptree.Parse("test", []byte(webDefinition))
	want(t, "error", err, nil)
	c := newChecks(newMembership(Config{Self: "h1"}, storeContents{def: def}, nil, nil), newReport("h1", def), &outbox{})
	goal, miss := recovery.Goal{Name: "web", Host: "h1", Incarnation: 1, Watch: true}, job.Event{ID: webID, Detail: "refused"}
	c.follow("web", goal)
	c.follow("web", goal)
	want(t, "actions", len(c.out.actions), 1)
	c.probed(miss)
	want(t, "after one miss", c.report.verdict("web", 0).State, aggregate.Unknown)
	c.probed(miss)
	want(t, "after two", c.report.verdict("web", 0).State, aggregate.Crashed)

	goal.Incarnation++
	c.follow("web", goal)
	c.probed(miss)
	c.probed(miss)
	want(t, "for the next incarnation", c.report.verdict("web", 0), wire.Verdict{Name: "web"})
}
