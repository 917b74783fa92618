package monitor

import (
	"errors"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// pinEverything is what redefine needs to leave h1 no movable process.
var pinEverything = []string{`hosts = ["h1", "h2"]`, `hosts = ["h2", "h3"]`}

func TestUnrenewedLeaseEndsItsProcessesInOrderThenTogetherThenByForce(t *testing.T) {
	h := newTestHost(t, "db", "web", "pinned")
	want(t, "at first", h.reportedLease(), recovery.LeaseView{Holds: 1})
	h.grants = 0
	// One renewal is sent out of turn, so that no later beat falls on a deadline.
	h.run(time.Millisecond)
	h.Connected(h.now, wire.DeciderOn("h2"), 1)
	h.run(testLease.Lease() - testLease.Grace() - time.Millisecond - 1)
	for _, actions := range []string{"stop web", "stop db", "kill db, kill web"} {
		h.wantActions("just before "+actions, "")
		want(t, "deadline for "+actions, h.Deadline(), h.now+1)
		h.run(1)
		h.wantActions("then", actions)
		h.run(testLease.Grace()/2 - 1)
	}
	want(t, "while they run", h.reportedLease(), recovery.LeaseView{Lapsed: 1})
	h.ends("db", "web")
	want(t, "blameless", h.report.row.Processes["db"].Blameless, true)
	want(t, "once they are gone", h.reportedLease(), recovery.LeaseView{Lapsed: 1, Cleared: 1})
}

func revoked(goals wire.Goals) wire.Goals {
	goals.Revoked = true
	return goals
}

func TestRevokedEpochIsNeitherAskedForNorExtended(t *testing.T) {
	h := newTestHost(t, "db")
	term := h.lease.term()
	h.obey(revoked(goalsFor(1, "db")))
	h.wantActions("at once", "stop db")
	h.run(testLease.Beat())
	h.grant(wire.Grant{Epoch: 1, SentAt: h.now, Duration: time.Second})
	want(t, "term", h.lease.term(), term)
	want(t, "epoch asked for", h.renewals[0].Epoch, 0)
}

func TestGrantForARequestFromTheFutureIsIgnored(t *testing.T) {
	h := newTestHost(t)
	term := h.lease.term()
	h.grant(wire.Grant{Epoch: 1, SentAt: h.now + 1, Duration: time.Second})
	want(t, "term", h.lease.term(), term)
}

func TestCrashBeforeTheLeaseIsLostKeepsItsBlame(t *testing.T) {
	for _, goals := range []wire.Goals{revoked(goalsFor(1, "db")), goalsFor(2, "db")} {
		h := newTestHost(t, "db")
		h.Happened(h.now, job.Event{ID: first("db"), What: job.Exited, Detail: "exit code 1"})
		h.obey(goals)
		h.run(time.Second)
		h.wantActions("for what is left of it", "stop db, kill db")
		h.ends("db")
		want(t, "reason", h.report.row.Processes["db"].Reason, "exit code 1")
		want(t, "blameless", h.report.row.Processes["db"].Blameless, false)
	}
}

func TestCopyOfAnotherEpochIsKilledAtOnceAndWithoutBlame(t *testing.T) {
	h := newTestHost(t, "db")
	h.takeGoals(goalsFor(2, "db"))
	h.grant(wire.Grant{Epoch: 2, SentAt: h.now, Duration: time.Second})
	h.step()
	h.wantActions("under the new lease", "stop db, kill db")
	want(t, "blameless", h.report.row.Processes["db"].Blameless, true)
}

func TestLeaseThatNothingNeedsMayEndAndReturn(t *testing.T) {
	h := newTestHost(t, "pinned")
	h.grants = 0
	h.run(5 * time.Second)
	want(t, "without grants", h.reportedLease(), recovery.LeaseView{})
	h.grants = testLease
	h.run(testLease.Beat())
	want(t, "with grants", h.reportedLease(), recovery.LeaseView{Holds: 1})
}

func TestGoalWaitsHalfALeaseForItsLease(t *testing.T) {
	h := newTestHost(t)
	h.grants = 0
	h.run(5*time.Second + time.Millisecond)
	h.order(1, "db")
	h.run(testLease.Lease()/2 - 1)
	want(t, "just before", h.reportedLease().Lapsed, 0)
	h.run(1)
	want(t, "then", h.reportedLease().Lapsed, 1)
	h.wantActions("in all", "")
}

func TestRestartedMonitorGoesOnOnlyWithALeaseThatItsGuardRemembers(t *testing.T) {
	term := newTestHost(t).lease.term()
	for _, tc := range []struct {
		cfg     Config
		actions string
		view    recovery.LeaseView
	}{
		{Config{Term: term}, "", recovery.LeaseView{Holds: 1}},
		{Config{}, "stop db, kill db", recovery.LeaseView{Lapsed: 1}},
		{Config{Term: lease.Term{Epoch: 2, End: term.End, Length: testLease}}, "stop db, kill db", recovery.LeaseView{Holds: 2}},
		{Config{Term: term, Rejoin: true}, "stop db, kill db", recovery.LeaseView{}},
	} {
		h := newTestHost(t, "db")
		h.grants = 0
		h.boot(tc.cfg)
		h.run(testLease.Lease() / 2)
		h.wantActions("after the restart", tc.actions)
		want(t, "lease", h.reportedLease(), tc.view)
	}
}

func TestHostWithoutMovableProcessesAsksForNoLeaseOnceItsLastIsGone(t *testing.T) {
	h := newTestHost(t, "db")
	h.redefine(goalsFor(1, "db"), pinEverything...)
	h.run(2 * time.Second)
	h.wantActions("while one is left", "")
	want(t, "offered for more", h.reportedLease().Holds, 0)
	h.ends("db")
	h.run(testLease.Beat())
	want(t, "epoch asked for", h.renewals[len(h.renewals)-1].Epoch, 0)
}

func TestProcessThatTheDefinitionHasLostStopsFirst(t *testing.T) {
	h := newTestHost(t, "db", "web")
	h.redefine(goalsFor(1, "web"), "process.db", "#", `, needs = ["db"]`, "")
	h.wantActions("by its goal", "stop db")
	h.obey(wire.Goals{Cluster: "cluster", DefinedAt: 1, Epoch: 1, Revoked: true})
	h.wantActions("while it is there", "")
	h.ends("db")
	h.wantActions("once it is gone", "stop web")
}

func TestHostThatLeavesAloneStopsOneAfterTheOtherAndWithoutBlame(t *testing.T) {
	h := newTestHost(t, "db", "web")
	h.StopAll(h.now, true)
	h.step()
	h.wantActions("first", "stop web")
	want(t, "lease", h.reportedLease(), recovery.LeaseView{Leaving: true})
	h.ends("web")
	h.wantActions("next", "stop db")
	want(t, "blameless", h.report.row.Processes["db"].Blameless, true)
}

func TestRenewalsKeepThePaceOfTheShorterLease(t *testing.T) {
	h := newTestHost(t, "db")
	h.redefine(goalsFor(1, "db"), `"1s"`, `"1m"`)
	h.renewals = nil
	h.run(10 * testLease.Beat())
	want(t, "renewals while the old length is granted", len(h.renewals), 10)
	h.wantActions("meanwhile", "")

	h.grants = 0
	h.redefine(goalsFor(2), `"1s"`, `"1m"`)
	h.renewals = nil
	h.run(time.Minute)
	want(t, "renewals without a lease", len(h.renewals), 8)
}

// What depends on them elsewhere can then stop while they wait for their turn.
func TestAllMovableProcessesAreReportedCrashedAtTheLapse(t *testing.T) {
	h := newTestHost(t, "db", "web")
	h.obey(revoked(goalsFor(1, "db", "web")))
	h.wantActions("at once", "stop web")
	want(t, "db", h.report.row.Processes["db"].State, aggregate.Crashed)
}

func TestCopyOfAFormerClusterIsKilledThoughItsEpochHasTheSameNumber(t *testing.T) {
	h := newTestHost(t, "db")
	h.boot(Config{Rejoin: true})
	h.order(1)
	h.run(time.Second)
	h.actions = nil
	h.boot(Config{Term: lease.Term{Epoch: 1, End: h.now + time.Second, Length: testLease}})
	h.step()
	h.wantActions("after a restart", "stop db, kill db")
}

func TestHostWhoseStoreFailsIsUnfit(t *testing.T) {
	h := newTestHost(t)
	h.store.putState(h.membership.saved)
	h.Flush()
	h.Step(h.now)
	h.Stored(h.now, errors.New("no space left on device"))
	h.step()
	want(t, "lease", h.reportedLease(), recovery.LeaseView{Holds: 1, Unfit: true})
}

func TestFailedStopCostsTheLeaseOnlyWhereThatEndsTheCopy(t *testing.T) {
	const watchdog = `watchdog = "/dev/watchdog"`
	for _, tc := range []struct {
		name         string
		stuck        apptree.Name
		replacements []string
		lapsed       uint64
	}{
		{"with a watchdog", "db", nil, 1},
		{"with a fence agent", "db", []string{watchdog, `fence = { agent = "fence_dummy" }`}, 1},
		{"with neither", "db", []string{", " + watchdog, ""}, 0},
		{"on a host that was removed", "db", []string{"host.h1", "host.h4", `"h1"`, `"h4"`}, 0},
		{"of a pinned process", "pinned", nil, 0},
	} {
		h := newTestHost(t, "db", "pinned")
		h.redefine(goalsFor(1, "db", "pinned"), tc.replacements...)
		h.Happened(h.now, job.Event{ID: first(tc.stuck), What: job.StopFailed})
		h.step()
		want(t, tc.name, h.reportedLease().Lapsed, tc.lapsed)
	}
}

func TestLapseIsLoggedOnce(t *testing.T) {
	h := newTestHost(t)
	h.obey(revoked(goalsFor(1)))
	h.obey(revoked(goalsFor(1)))
	want(t, "warnings", len(h.warnings), 1)
}
