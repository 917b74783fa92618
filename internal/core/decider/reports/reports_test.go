package reports_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
	"coppice/recovery"
)

func TestRowOnlyMovesForward(t *testing.T) {
	run := testdecider.Run
	earlier, later := recovery.MonitorRun{Boot: run.Boot - 1, ID: 1}, recovery.MonitorRun{Boot: run.Boot + 1, ID: 1}
	for name, tc := range map[string]struct {
		report         wire.Report
		relayed, taken bool
	}{
		"the next report":            {wire.Report{Host: "h1", Run: run, Seq: 4}, true, true},
		"a late one":                 {wire.Report{Host: "h1", Run: run, Seq: 2, Whole: true}, false, false},
		"a repeat":                   {wire.Report{Host: "h1", Run: run, Seq: 3}, false, false},
		"a whole repeat":             {wire.Report{Host: "h1", Run: run, Seq: 3, Whole: true}, false, true},
		"a relayed whole repeat":     {wire.Report{Host: "h1", Run: run, Seq: 3, Whole: true}, true, false},
		"an earlier run":             {wire.Report{Host: "h1", Run: earlier, Seq: 9, Whole: true}, false, false},
		"a later run":                {wire.Report{Host: "h1", Run: later, Whole: true}, true, true},
		"a part of a later run":      {wire.Report{Host: "h1", Run: later}, false, false},
		"a host that is not defined": {wire.Report{Host: "h9", Run: run, Whole: true}, false, false},
	} {
		p := testdecider.Founded(t)
		p.Report("h1", func(r *wire.Report) { r.Seq = 3 })
		testdecider.Want(t, name, p.Rows.Merge(tc.report, tc.relayed), tc.taken)
	}
}

func TestRowOfAnEarlierRunOrAnotherClusterIsNotCurrent(t *testing.T) {
	p := testdecider.Founded(t)
	p.Report("h1", func(r *wire.Report) { r.Run.Boot-- })
	p.Report("h3", func(r *wire.Report) { r.Monitor.Cluster = "other" })
	for _, host := range []apptree.HostName{"h1", "h3"} {
		testdecider.Want(t, "row", p.Rows.Current(host), nil)
		testdecider.Want(t, "state", p.News.HostState(host), aggregate.Unknown)
	}
	p.Report("h1", nil)
	testdecider.Want(t, "state with a current row", p.News.HostState("h1"), aggregate.Up)
}

func TestObservationIsNewsUntilTheLogHasIt(t *testing.T) {
	p := testdecider.Founded(t)
	p.Report("h1", func(r *wire.Report) {
		r.Processes = testdecider.DB(aggregate.Up)
		r.Processes[0].Note = "not for the log"
	})
	for range 2 {
		testdecider.Want(t, "any", p.News.HasObservations(), true)
		testdecider.Want(t, "news", slices.Equal(p.News.Observations(), testdecider.DB(aggregate.Up)), true)
	}
	p.Apply(recovery.Entry{Processes: testdecider.DB(aggregate.Up)})
	testdecider.Want(t, "any afterwards", p.News.HasObservations(), false)
}

func TestSuspectedHostIsNewsWithWhoDoesNotHearIt(t *testing.T) {
	p := testdecider.Founded(t)
	p.Report("h1", nil)
	testdecider.Want(t, "news of a host that is as logged", len(p.News.HostViews()), 0)
	p.Suspect("h1")
	p.News.MarkHost("h1")
	view := p.News.HostViews()[0]
	testdecider.Want(t, "state", view.State, aggregate.Crashed)
	testdecider.Want(t, "unheard by", view.UnheardBy, "h1, h3")
}

func TestConditionWaitsForItsRules(t *testing.T) {
	p := testdecider.Founded(t)
	p.Report("h1", func(r *wire.Report) { r.Monitor.Condition = &recovery.Condition{Unguarded: "no guard"} })
	testdecider.Want(t, "under the first rules", len(p.News.Conditions())+len(p.News.HostViews()), 0)
	entry := recovery.Entry{Rules: recovery.SickHostRules}
	p.Apply(entry)
	p.News.MarkConditions(entry)
	p.News.HostViews()
	testdecider.Want(t, "afterwards", p.News.Conditions()["h1"].Unguarded, "no guard")
}

// failingCheck has one observer say that the check of db, which runs on h1, fails.
func failingCheck(t *testing.T, observer apptree.HostName) (*testdecider.Parts, *reports.Checks) {
	p := testdecider.Founded(t, `command = "db"`, fmt.Sprintf(`command = "db", check = [{ tcp = "h1:1", every = "1s", timeout = "1s", observers = [%q] }]`, observer))
	p.Apply(recovery.Entry{Processes: testdecider.DB(aggregate.Up)})
	checks := reports.NewChecks(p.Clock, p.Cluster, p.Rows, p.Combined)
	checks.Note(p.Report(observer, func(r *wire.Report) {
		r.Verdicts = []wire.Verdict{{Name: "db", Incarnation: 1, State: aggregate.Crashed, Reason: "refused"}}
	}).Verdicts)
	return p, checks
}

func TestOwnHostsVerdictIsACrashAtOnceUntilItIsWithdrawn(t *testing.T) {
	p, checks := failingCheck(t, "h1")
	testdecider.Want(t, "reason", checks.Crashes()[0].Reason, "refused (seen by h1)")
	p.Report("h1", nil)
	testdecider.Want(t, "crashes afterwards", len(checks.Crashes()), 0)
	testdecider.Want(t, "any failing", checks.AnyFailing(), false)
}

func TestOtherHostsVerdictCountsOnlyOnceTheNetworkIsRuledOut(t *testing.T) {
	p, checks := failingCheck(t, "h3")
	testdecider.Want(t, "before its host is heard", len(checks.Crashes()), 0)
	p.Pass(1)
	checks.Heard("h1")
	testdecider.Want(t, "after", len(checks.Crashes()), 1)

	p.Pass(3 * testdecider.Lease.Beat())
	checks.Heard("h1")
	testdecider.Want(t, "just after a silence", len(checks.Crashes()), 0)
	steady, _ := checks.Deadline()
	testdecider.Want(t, "wait", steady-p.Clock.Now(), 2*time.Second+testdecider.Lease.Beat())
	p.Clock.Advance(steady)
	testdecider.Want(t, "once the host is steady", len(checks.Crashes()), 1)
	p.Suspect("h3")
	testdecider.Want(t, "once the observer is suspected", len(checks.Crashes()), 0)
}

func TestWitnessIsLeftOutOfObserversOnlyUnderServiceRules(t *testing.T) {
	p := testdecider.Founded(t, `command = "db"`, `command = "db", check = { tcp = "h1:1", observers = ["h2", "h3"] }`)
	observers := func() string {
		return fmt.Sprint(reports.Observers(p.Cluster.Planner(), p.Cluster.Definition().Processes["db"].Checks[0], "h1"))
	}
	p.Apply(recovery.Entry{Rules: recovery.SickHostRules})
	testdecider.Want(t, "while an older decider may count the witness", observers(), "[h2 h3]")
	p.Apply(recovery.Entry{Rules: recovery.ServiceRules})
	testdecider.Want(t, "afterwards", observers(), "[h3]")
}
