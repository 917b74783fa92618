package monitor

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/core/lease"
)

const (
	// guardlessNotice is how long a host may be without a guard before that is
	// news. Replacing one takes milliseconds.
	guardlessNotice = time.Second
	// guardlessLimit is when it gives up its movable processes. Until then the
	// monitor alone stands between a lost lease and a second copy.
	guardlessLimit = 10 * time.Second
)

// guardState is what a monitor knows of its guard.
type guardState struct {
	// guardPID is zero while no guard listens, as none has since guardLostAt.
	guardPID    int
	guardLostAt time.Duration
	guardFault  string
	// guardKnows holds the Term and the Watchdog as last ordered.
	guardKnows GuardOrder
}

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

// tellGuard orders what is new. It does so while no guard listens too: the shell
// gives the next guard the last orders at once, and an old term would have it kill.
func (m *Monitor) tellGuard() {
	// The term goes first, or the guard would kill a ward of a new epoch.
	var news []GuardOrder
	if term := m.holder.Term(); m.guardKnows.Term == nil || *m.guardKnows.Term != term {
		m.guardKnows.Term = &term
		news = append(news, GuardOrder{Term: &term})
	}
	var watchdog Watchdog
	if host := m.def.Hosts[m.cfg.Self]; host != nil && host.Watchdog != "" && (m.takesMovable || len(m.movable) > 0) {
		watchdog = Watchdog{host.Watchdog, host.WatchdogTimeout}
	}
	if m.guardKnows.Watchdog == nil || *m.guardKnows.Watchdog != watchdog {
		m.guardKnows.Watchdog = &watchdog
		news = append(news, GuardOrder{Watchdog: &watchdog})
	}
	m.out.Guard = append(news, m.out.Guard...)
}

func (m *Monitor) protect(c *instance) {
	if c.Epoch != 0 && c.step != preparing {
		m.out.Guard = append(m.out.Guard, GuardOrder{Protect: &lease.GuardedJob{ID: c.ID, Epoch: c.Epoch, Handle: c.Handle, Reprieve: c.Reprieve}})
	}
}

// GuardConnected says that a guard listens, unless pid is zero, and that it has these wards.
func (m *Monitor) GuardConnected(now time.Duration, pid int, wards []job.ID) {
	m.advance(now)
	m.guardPID, m.guardKnows, m.out.Guard = pid, GuardOrder{}, nil
	for _, id := range wards {
		// A ward that this monitor has no record of stays until its epoch ends.
		if c := m.copies[id.Name]; c != nil && (c.ID.Incarnation > id.Incarnation || c.ID == id && c.Gone) {
			m.out.Guard = append(m.out.Guard, GuardOrder{Forget: &id})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(m.movable)) {
		m.protect(m.movable[name])
	}
}

// GuardLost says that no guard listens. The shell starts another.
func (m *Monitor) GuardLost(now time.Duration) {
	m.advance(now)
	if m.guardPID != 0 {
		m.guardPID, m.guardLostAt = 0, m.now
	}
	for _, c := range m.movable {
		c.protected = false
	}
}

// Protected answers a Protect order.
func (m *Monitor) Protected(now time.Duration, id job.ID) {
	m.advance(now)
	if c := m.movable[id.Name]; c != nil && c.ID == id {
		c.protected = true
	}
}

// GuardFault says why the guard cannot protect anything, or with an empty
// reason that it can again.
func (m *Monitor) GuardFault(now time.Duration, reason string) {
	m.advance(now)
	if reason != "" && reason != m.guardFault {
		m.warn("%s", reason)
	}
	m.guardFault = reason
}

func (m *Monitor) guardlessFor(span time.Duration) bool {
	return m.guardPID == 0 && m.now >= m.guardLostAt+span
}

func (m *Monitor) guardDeadlines() []time.Duration {
	if m.guardPID != 0 {
		return nil
	}
	return []time.Duration{m.guardLostAt + guardlessNotice, m.guardLostAt + guardlessLimit}
}

// whyUnguarded is empty unless the host has been without a guard for a while.
func (m *Monitor) whyUnguarded() string {
	if !m.guardlessFor(guardlessNotice) {
		return ""
	}
	return fmt.Sprintf("it has no guard, so it takes no movable process, and gives up those that it has after %s: %s",
		guardlessLimit, cmp.Or(m.guardFault, "its monitor is trying to start one"))
}

// whyUnprotected says why no movable process may start, if none may.
func (m *Monitor) whyUnprotected() string { return cmp.Or(m.whyUnguarded(), m.guardFault) }
