package monitor

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"coppice/internal/core/job"
)

// wantOrders checks what the guard was told since the last check.
func (h *testHost) wantOrders(when, orders string) {
	h.t.Helper()
	var words []string
	for _, order := range h.orders {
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
	want(h.t, when, strings.Join(words, ", "), orders)
	h.orders = nil
}

func TestGuardIsToldOnlyWhatIsNew(t *testing.T) {
	h := newTestHost(t)
	h.order(1, "db", "pinned")
	h.wantOrders("at a start", "protect db")
	h.run(testLease.Beat())
	h.wantOrders("at a renewal", "term")
}

func TestWatchdogIsFedOnlyWhereMovableProcessesMayRun(t *testing.T) {
	h := newTestHost(t, "db")
	h.redefine(goalsFor(1, "db"), pinEverything...)
	h.wantOrders("while one is left", "")
	h.ends("db")
	h.wantOrders("once it is gone", `feed "", forget db1`)
	h.redefine(goalsFor(1))
	h.wantOrders("once one may come", `feed "/dev/watchdog"`)
	h.redefine(goalsFor(1), `, watchdog = "/dev/watchdog"`, "")
	want(t, "without a device", *h.orders[0].Watchdog, Watchdog{})
	h.orders = nil
	h.redefine(goalsFor(1), `host.h1`, "host.h4", `"h1"`, `"h4"`)
	h.wantOrders("once the host is removed", "")
}

func TestNewGuardKeepsEveryJobThatIsNotKnownToBeGone(t *testing.T) {
	h := newTestHost(t, "db", "web")
	h.ends("web")
	h.orders = nil
	h.GuardConnected(h.now, 2, []job.ID{{Name: "db"}, first("db"), first("web"), {Name: "web", Incarnation: 2}, first("unknown")})
	h.step()
	h.wantOrders("at its start", `term, feed "/dev/watchdog", forget db0, forget web1, protect db`)
}

func TestGuardIsNotToldOfAProcessBeforeItsFork(t *testing.T) {
	h := newTestHost(t)
	h.slowFork = true
	h.order(1, "db")
	h.GuardConnected(h.now, 2, nil)
	h.step()
	h.wantOrders("at its start", `term, feed "/dev/watchdog"`)
}

func TestMovableProcessWaitsForTheGuardsWordOnItsOwnIncarnation(t *testing.T) {
	h := newTestHost(t)
	h.slowGuard = true
	h.order(1, "db")
	h.Protected(h.now, job.ID{Name: "db"})
	h.Protected(h.now, first("web"))
	h.step()
	h.wantActions("on the word for others", "fork db")
	h.Protected(h.now, first("db"))
	h.step()
	h.wantActions("on its own", "exec db")
}

func TestHostWithoutAGuardSaysSoAndThenGivesUpItsLease(t *testing.T) {
	h := newTestHost(t, "db")
	h.run(time.Minute + time.Millisecond)
	h.GuardLost(h.now)
	h.run(guardlessNotice - 1)
	want(t, "fault at first", h.report.row.Monitor.Fault, "")
	want(t, "deadline", h.Deadline(), h.now+1)
	h.run(1)
	want(t, "says so", strings.Contains(h.report.row.Monitor.Fault, "no guard"), true)
	want(t, "offered for more", h.reportedLease().Holds, 0)
	h.GuardLost(h.now) // a further attempt to start one has failed
	h.run(guardlessLimit - guardlessNotice - 1)
	h.wantActions("just before the limit", "")
	h.run(1)
	h.wantActions("at the limit", "stop db")
}

func TestIdleHostWithoutAGuardKeepsItsEpoch(t *testing.T) {
	h := newTestHost(t, "pinned")
	h.GuardLost(h.now)
	h.run(2 * guardlessLimit)
	want(t, "lapsed", h.reportedLease().Lapsed, 0)
}

func TestGuardsFaultIsLoggedOnce(t *testing.T) {
	h := newTestHost(t)
	for _, fault := range []string{"no device", "no device", ""} {
		h.GuardFault(h.now, fault)
		h.step()
		want(t, "offered for movable processes", h.reportedLease().Holds == 1, fault == "")
	}
	want(t, "warnings", strings.Join(h.warnings, ";"), "no device")
}

func TestConfirmationHoldsOnlyForThatForkAndThatGuard(t *testing.T) {
	copies, c := newCopyTable(), copyOf("db", 1)
	copies.add(c)
	g, other := newGuardState(&clock{}, copies, &outbox{}), job.ID{Name: "db", Incarnation: 2}
	g.confirm(other)
	want(t, "for a job that is not here", g.hasConfirmed(other), false)
	for name, void := range map[string]func(){"a new fork": func() { g.protectFork(c) }, "a lost guard": g.lost, "its end": func() { g.forget(c.ID) }} {
		g.confirm(c.ID)
		want(t, "before "+name, g.hasConfirmed(c.ID), true)
		void()
		want(t, "after "+name, g.hasConfirmed(c.ID), false)
	}
}
