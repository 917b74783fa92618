package recovery

import (
	"testing"
	"time"

	"coppice/aggregate"
)

func TestProcessThatKeepsCrashingMustOutlastItsLongestRun(t *testing.T) {
	f := newFixture(t, shop)
	db := f.node("db")
	f.run("h1", "db")
	for range chronicCrashes {
		equal(t, "proven at, before it keeps crashing", f.failures.provenAt(db), 0)
		f.state.Time += time.Minute
		f.failures.addCrash(db, ending{Observation: Observation{State: aggregate.Crashed}, wasReady: true, ran: time.Minute})
	}
	f.run("h1", "db")
	for _, step := range []time.Duration{90*time.Second - 1, 1} {
		contains(t, f.failures.whyUnproven(db), "keeps crashing")
		f.state.Time += step
		f.failures.forgetIfProven(db)
	}
	equal(t, "record", f.process("db").Spell, Spell{})
}
