package monitor

import (
	"cmp"
	"fmt"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/core/lease"
)

const (
	// guardlessNotice is how long a host may be without a guard before that is
	// reported. Replacing one takes milliseconds.
	guardlessNotice = time.Second
	// guardlessLimit is when the host gives up its lease. Until then only the
	// monitor would kill the copies at the lease's end, and it might hang.
	guardlessLimit = 10 * time.Second
)

// GuardOrder is one message to the guard. Exactly one field is set.
type GuardOrder struct {
	Term *lease.Term
	// Watchdog has the guard feed a device, or none if its Path is empty.
	Watchdog *Watchdog
	// Protect is answered with Protected.
	Protect *lease.GuardedJob
	Forget  *job.ID
}

// Watchdog is a host's watchdog device.
type Watchdog struct {
	Path    string
	Timeout time.Duration
}

// guardState keeps the guard informed: each guard is told the present term, the
// watchdog, and every forked copy that needs the lease. A copy counts as protected
// only once the present guard has confirmed it.
type guardState struct {
	clock  *clock
	copies *copyTable
	log    *outbox

	// pid is zero while no guard listens, as none has since lostAt.
	pid    int
	lostAt time.Duration
	fault  string
	// term and watchdog are as last ordered, or nil if this guard has had no such order.
	term     *lease.Term
	watchdog *Watchdog
	// jobOrders holds the Protect and Forget orders for the next Step.
	jobOrders []GuardOrder
	confirmed map[job.ID]bool
}

func newGuardState(clock *clock, copies *copyTable, log *outbox) *guardState {
	return &guardState{clock: clock, copies: copies, log: log, lostAt: clock.now, confirmed: map[job.ID]bool{}}
}

// connected begins anew with a guard that protects these jobs already.
func (g *guardState) connected(pid int, guarded []job.ID) {
	g.pid, g.term, g.watchdog, g.jobOrders = pid, nil, nil, nil
	for _, id := range guarded {
		// A job that this monitor has no record of may still run, so it stays until its epoch ends.
		if c := g.copies.get(id.Name); c != nil && (c.ID.Incarnation > id.Incarnation || c.ID == id && c.Gone) {
			g.forget(id)
		}
	}
	for _, c := range g.copies.leased().sorted() {
		g.protect(c)
	}
}

func (g *guardState) lost() {
	if g.pid != 0 {
		g.pid, g.lostAt = 0, g.clock.now
	}
	clear(g.confirmed)
}

func (g *guardState) setFault(reason string) {
	if reason != "" && reason != g.fault {
		g.log.warn("%s", reason)
	}
	g.fault = reason
}

// protect tells the guard how to find a copy, if that needs the lease and has been forked.
func (g *guardState) protect(c *localCopy) {
	if c.needsLease() && c.stage != preparing {
		guarded := lease.GuardedJob{ID: c.ID, Epoch: c.Epoch, Handle: c.Handle, Reprieve: c.Reprieve}
		g.jobOrders = append(g.jobOrders, GuardOrder{Protect: &guarded})
	}
}

// protectFork also asks for a new confirmation. A start that is tried again keeps
// its ID, but is another process than the one that the guard has confirmed.
func (g *guardState) protectFork(c *localCopy) {
	delete(g.confirmed, c.ID)
	g.protect(c)
}

func (g *guardState) forget(id job.ID) {
	delete(g.confirmed, id)
	g.jobOrders = append(g.jobOrders, GuardOrder{Forget: &id})
}

// confirm takes the answer to a Protect order, unless its copy has gone meanwhile.
func (g *guardState) confirm(id job.ID) {
	if c := g.copies.leased()[id.Name]; c != nil && c.ID == id {
		g.confirmed[id] = true
	}
}

func (g *guardState) hasConfirmed(id job.ID) bool { return g.confirmed[id] }

// takeOrders returns what is new. It does so while no guard listens too: the shell
// gives the next guard the last orders at once, and an old term would have it kill.
func (g *guardState) takeOrders(term lease.Term, watchdog Watchdog) (orders []GuardOrder) {
	// The term goes first, or the guard would kill a job of a new epoch.
	if g.term == nil || *g.term != term {
		g.term = &term
		orders = append(orders, GuardOrder{Term: &term})
	}
	if g.watchdog == nil || *g.watchdog != watchdog {
		g.watchdog = &watchdog
		orders = append(orders, GuardOrder{Watchdog: &watchdog})
	}
	orders, g.jobOrders = append(orders, g.jobOrders...), nil
	return orders
}

// processID is zero while no guard listens.
func (g *guardState) processID() int { return g.pid }

func (g *guardState) isAbsentFor(span time.Duration) bool {
	return g.pid == 0 && g.clock.now >= g.lostAt+span
}

func (g *guardState) deadlines() []time.Duration {
	if g.pid != 0 {
		return nil
	}
	return []time.Duration{g.lostAt + guardlessNotice, g.lostAt + guardlessLimit}
}

// whyAbsent is empty unless the host has been without a guard for a while.
func (g *guardState) whyAbsent() string {
	if !g.isAbsentFor(guardlessNotice) {
		return ""
	}
	return fmt.Sprintf("it has no guard, so it takes no movable process, and gives up those that it has after %s: %s",
		guardlessLimit, cmp.Or(g.fault, "its monitor is trying to start one"))
}

// whyUnprotected is empty if a process that needs the lease may start.
func (g *guardState) whyUnprotected() string { return cmp.Or(g.whyAbsent(), g.fault) }
