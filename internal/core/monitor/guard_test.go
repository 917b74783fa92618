package monitor

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"coppice/internal/core/job"
)

// wantOrders checks what the guard was told since the last check.
func (r *rig) wantOrders(when, orders string) {
	r.t.Helper()
	var words []string
	for _, order := range r.orders {
		switch {
		case order.Term != nil:
			words = append(words, "term")
		case order.Watchdog != nil:
			words = append(words, fmt.Sprintf("feed %q", order.Watchdog.Path))
		case order.Protect != nil:
			words = append(words, fmt.Sprint("protect ", order.Protect.ID.Name))
		default:
			words = append(words, fmt.Sprint("forget ", order.Forget.Name, order.Forget.Incarnation))
		}
	}
	want(r.t, when, strings.Join(words, ", "), orders)
	r.orders = nil
}

func TestGuardIsToldOnlyWhatIsNew(t *testing.T) {
	r := newRig(t)
	r.order(1, "db", "pinned")
	r.wantOrders("at a start", "protect db")
	r.run(rigLease.Beat())
	r.wantOrders("at a renewal", "term")
}

func TestWatchdogIsFedOnlyWhereMovableProcessesMayRun(t *testing.T) {
	r := newRig(t, "db")
	r.redefine(goalsFor(1, "db"), pinEverything...)
	r.wantOrders("while one is left", "")
	r.ends("db")
	r.wantOrders("once it is gone", `feed "", forget db1`)
	r.redefine(goalsFor(1))
	r.wantOrders("once one may come", `feed "/dev/watchdog"`)
	r.redefine(goalsFor(1), `, watchdog = "/dev/watchdog"`, "")
	want(t, "without a device", *r.orders[0].Watchdog, Watchdog{})
	r.orders = nil
	r.redefine(goalsFor(1), `host.h1`, "host.h4", `"h1"`, `"h4"`)
	r.wantOrders("once the host is removed", "")
}

func TestNewGuardKeepsEveryWardThatIsNotKnownToBeGone(t *testing.T) {
	r := newRig(t, "db", "web")
	r.ends("web")
	r.orders = nil
	r.GuardConnected(r.clock, 2, []job.ID{{Name: "db"}, first("db"), first("web"), {Name: "web", Incarnation: 2}, first("unknown")})
	r.step()
	r.wantOrders("at its start", `term, feed "/dev/watchdog", forget db0, forget web1, protect db`)
}

func TestGuardIsNotToldOfAProcessBeforeItsFork(t *testing.T) {
	r := newRig(t)
	r.slowFork = true
	r.order(1, "db")
	r.GuardConnected(r.clock, 2, nil)
	r.step()
	r.wantOrders("at its start", `term, feed "/dev/watchdog"`)
}

func TestMovableProcessWaitsForTheGuardsWordOnItsOwnIncarnation(t *testing.T) {
	r := newRig(t)
	r.slowGuard = true
	r.order(1, "db")
	r.Protected(r.clock, job.ID{Name: "db"})
	r.Protected(r.clock, first("web"))
	r.step()
	r.wantActions("on the word for others", "fork db")
	r.Protected(r.clock, first("db"))
	r.step()
	r.wantActions("on its own", "exec db")
}

func TestHostWithoutAGuardSaysSoAndThenGivesUpItsLease(t *testing.T) {
	r := newRig(t, "db")
	r.run(time.Minute + time.Millisecond)
	r.GuardLost(r.clock)
	r.run(guardlessNotice - 1)
	want(t, "fault at first", r.row.Monitor.Fault, "")
	want(t, "deadline", r.Deadline(), r.clock+1)
	r.run(1)
	want(t, "says so", strings.Contains(r.row.Monitor.Fault, "no guard"), true)
	want(t, "offered for more", r.reportedLease().Holds, 0)
	r.GuardLost(r.clock) // a further attempt to start one has failed
	r.run(guardlessLimit - guardlessNotice - 1)
	r.wantActions("just before the limit", "")
	r.run(1)
	r.wantActions("at the limit", "stop db")
}

func TestIdleHostWithoutAGuardKeepsItsEpoch(t *testing.T) {
	r := newRig(t, "pinned")
	r.GuardLost(r.clock)
	r.run(2 * guardlessLimit)
	want(t, "lapsed", r.reportedLease().Lapsed, 0)
}

func TestGuardsFaultIsLoggedOnce(t *testing.T) {
	r := newRig(t)
	for _, fault := range []string{"no device", "no device", ""} {
		r.GuardFault(r.clock, fault)
		r.step()
		want(t, "offered for movable processes", r.reportedLease().Holds == 1, fault == "")
	}
	want(t, "warnings", strings.Join(r.warnings, ";"), "no device")
}
