package recovery

import (
	"testing"
	"time"

	"coppice/apptree"
)

func TestBudgetIsSpentOnEachHostBeforeAProcessIsUntrusted(t *testing.T) {
	f := newFixture(t, `process.db = { max_restarts = 2, retry = "1m" }`)
	db, process := f.node("db"), f.process("db")
	crashOn := func(host apptree.HostName) (moves bool) {
		f.run(host, "db")
		f.incidents.during(&Incident{}, func() { moves = f.budgets.charge(db, ending{wasReady: true}) })
		return moves
	}
	for _, host := range []apptree.HostName{"h1", "h2"} {
		equal(t, "the first crash costs anything", crashOn(host) || process.Budget.NotBefore != 0, false)
		equal(t, "the second costs a back-off", !crashOn(host) && process.Budget.NotBefore > f.state.Time, true)
		equal(t, "the third moves it", crashOn(host), host == "h1")
	}
	for _, step := range []time.Duration{time.Minute - 1, 1} {
		equal(t, "outcome", process.Outcome, Distrusted)
		f.state.Time += step
		f.budgets.fireTimers(db)
	}
	equal(t, "outcome after retry", process.Outcome, Unremarkable)
}

func TestBackoffStaysWithinItsBounds(t *testing.T) {
	for streak := 2; streak < 100; streak++ {
		if wait := backoff("db", uint64(streak), streak); wait < firstBackoff || wait > lastBackoff || streak > 10 && wait < lastBackoff/2 {
			t.Errorf("after %d crashes it is %s", streak, wait)
		}
	}
}
