package monitor

import (
	"errors"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// pinEverything is what redefine needs to leave h1 no movable process.
var pinEverything = []string{`hosts = ["h1", "h2"]`, `hosts = ["h2", "h3"]`}

func TestUnrenewedLeaseEndsItsProcessesInOrderThenTogetherThenByForce(t *testing.T) {
	r := newRig(t, "db", "web", "pinned")
	want(t, "at first", r.reportedLease(), recovery.LeaseView{Holds: 1})
	r.grants = 0
	// One renewal is sent out of turn, so that no later beat falls on a deadline.
	r.run(time.Millisecond)
	r.Connected(r.clock, wire.DeciderOn("h2"), 1)
	r.run(rigLease.Lease() - rigLease.Grace() - time.Millisecond - 1)
	for _, actions := range []string{"stop web", "stop db", "kill db, kill web"} {
		r.wantActions("just before "+actions, "")
		want(t, "deadline for "+actions, r.Deadline(), r.clock+1)
		r.run(1)
		r.wantActions("then", actions)
		r.run(rigLease.Grace()/2 - 1)
	}
	want(t, "while they run", r.reportedLease(), recovery.LeaseView{Lapsed: 1})
	r.ends("db", "web")
	want(t, "blameless", r.row.Processes["db"].Blameless, true)
	want(t, "once they are gone", r.reportedLease(), recovery.LeaseView{Lapsed: 1, Cleared: 1})
}

func revoked(goals wire.Goals) wire.Goals {
	goals.Revoked = true
	return goals
}

func TestRevokedEpochIsNeitherAskedForNorExtended(t *testing.T) {
	r := newRig(t, "db")
	term := r.holder.Term()
	r.obey(revoked(goalsFor(1, "db")))
	r.wantActions("at once", "stop db")
	r.run(rigLease.Beat())
	r.granted("h2", wire.Grant{Epoch: 1, SentAt: r.clock, Duration: time.Second})
	want(t, "term", r.holder.Term(), term)
	want(t, "epoch asked for", r.renewals[0].Epoch, 0)
}

func TestGrantForARequestFromTheFutureIsIgnored(t *testing.T) {
	r := newRig(t)
	term := r.holder.Term()
	r.granted("h2", wire.Grant{Epoch: 1, SentAt: r.clock + 1, Duration: time.Second})
	want(t, "term", r.holder.Term(), term)
}

func TestCrashBeforeTheLeaseIsLostKeepsItsBlame(t *testing.T) {
	for _, goals := range []wire.Goals{revoked(goalsFor(1, "db")), goalsFor(2, "db")} {
		r := newRig(t, "db")
		r.Happened(r.clock, job.Event{ID: first("db"), What: job.Exited, Detail: "exit code 1"})
		r.obey(goals)
		r.run(time.Second)
		r.wantActions("for what is left of it", "stop db, kill db")
		r.ends("db")
		want(t, "reason", r.row.Processes["db"].Reason, "exit code 1")
		want(t, "blameless", r.row.Processes["db"].Blameless, false)
	}
}

func TestCopyOfAnotherEpochIsKilledAtOnceAndWithoutBlame(t *testing.T) {
	r := newRig(t, "db")
	r.takeGoals(goalsFor(2, "db"))
	r.granted("h2", wire.Grant{Epoch: 2, SentAt: r.clock, Duration: time.Second})
	r.step()
	r.wantActions("under the new lease", "stop db, kill db")
	want(t, "blameless", r.row.Processes["db"].Blameless, true)
}

func TestLeaseThatNothingNeedsMayEndAndReturn(t *testing.T) {
	r := newRig(t, "pinned")
	r.grants = 0
	r.run(5 * time.Second)
	want(t, "without grants", r.reportedLease(), recovery.LeaseView{})
	r.grants = rigLease
	r.run(rigLease.Beat())
	want(t, "with grants", r.reportedLease(), recovery.LeaseView{Holds: 1})
}

func TestGoalWaitsHalfALeaseForItsLease(t *testing.T) {
	r := newRig(t)
	r.grants = 0
	r.run(5*time.Second + time.Millisecond)
	r.order(1, "db")
	r.run(rigLease.Lease()/2 - 1)
	want(t, "just before", r.reportedLease().Lapsed, 0)
	r.run(1)
	want(t, "then", r.reportedLease().Lapsed, 1)
	r.wantActions("in all", "")
}

func TestRestartedMonitorGoesOnOnlyWithALeaseThatItsGuardRemembers(t *testing.T) {
	term := newRig(t).holder.Term()
	for _, tc := range []struct {
		cfg     Config
		actions string
		view    recovery.LeaseView
	}{
		{Config{Term: term}, "", recovery.LeaseView{Holds: 1}},
		{Config{}, "stop db, kill db", recovery.LeaseView{Lapsed: 1}},
		{Config{Term: lease.Term{Epoch: 2, End: term.End, Length: rigLease}}, "stop db, kill db", recovery.LeaseView{Holds: 2}},
		{Config{Term: term, Rejoin: true}, "stop db, kill db", recovery.LeaseView{}},
	} {
		r := newRig(t, "db")
		r.grants = 0
		r.boot(tc.cfg)
		r.run(rigLease.Lease() / 2)
		r.wantActions("after the restart", tc.actions)
		want(t, "lease", r.reportedLease(), tc.view)
	}
}

func TestHostWithoutMovableProcessesAsksForNoLeaseOnceItsLastIsGone(t *testing.T) {
	r := newRig(t, "db")
	r.redefine(goalsFor(1, "db"), pinEverything...)
	r.run(2 * time.Second)
	r.wantActions("while one is left", "")
	want(t, "offered for more", r.reportedLease().Holds, 0)
	r.ends("db")
	r.run(rigLease.Beat())
	want(t, "epoch asked for", r.renewals[len(r.renewals)-1].Epoch, 0)
}

func TestProcessThatTheDefinitionHasLostStopsFirst(t *testing.T) {
	r := newRig(t, "db", "web")
	r.redefine(goalsFor(1, "web"), "process.db", "#", `, needs = ["db"]`, "")
	r.wantActions("by its goal", "stop db")
	r.obey(wire.Goals{Cluster: "cluster", DefinedAt: 1, Epoch: 1, Revoked: true})
	r.wantActions("while it is there", "")
	r.ends("db")
	r.wantActions("once it is gone", "stop web")
}

func TestHostThatLeavesAloneStopsOneAfterTheOtherAndWithoutBlame(t *testing.T) {
	r := newRig(t, "db", "web")
	r.StopAll(r.clock, true)
	r.step()
	r.wantActions("first", "stop web")
	want(t, "lease", r.reportedLease(), recovery.LeaseView{Leaving: true})
	r.ends("web")
	r.wantActions("next", "stop db")
	want(t, "blameless", r.row.Processes["db"].Blameless, true)
}

func TestRenewalsKeepThePaceOfTheShorterLease(t *testing.T) {
	r := newRig(t, "db")
	r.redefine(goalsFor(1, "db"), `"1s"`, `"1m"`)
	r.renewals = nil
	r.run(10 * rigLease.Beat())
	want(t, "renewals while the old length is granted", len(r.renewals), 10)
	r.wantActions("meanwhile", "")

	r.grants = 0
	r.redefine(goalsFor(2), `"1s"`, `"1m"`)
	r.renewals = nil
	r.run(time.Minute)
	want(t, "renewals without a lease", len(r.renewals), 8)
}

// What depends on them elsewhere can then stop while they wait for their turn.
func TestAllMovableProcessesAreReportedCrashedAtTheLapse(t *testing.T) {
	r := newRig(t, "db", "web")
	r.obey(revoked(goalsFor(1, "db", "web")))
	r.wantActions("at once", "stop web")
	want(t, "db", r.row.Processes["db"].State, aggregate.Crashed)
}

func TestCopyOfAFormerClusterIsKilledThoughItsEpochHasTheSameNumber(t *testing.T) {
	r := newRig(t, "db")
	r.boot(Config{Rejoin: true})
	r.order(1)
	r.run(time.Second)
	r.actions = nil
	r.boot(Config{Term: lease.Term{Epoch: 1, End: r.clock + time.Second, Length: rigLease}})
	r.step()
	r.wantActions("after a restart", "stop db, kill db")
}

func TestHostWhoseStoreFailsIsUnfit(t *testing.T) {
	r := newRig(t)
	r.save()
	r.Flush()
	r.Step(r.clock)
	r.Stored(r.clock, errors.New("no space left on device"))
	r.step()
	want(t, "lease", r.reportedLease(), recovery.LeaseView{Holds: 1, Unfit: true})
}
