package monitor

import (
	"fmt"
	"time"
)

// leavePatience is how long a host that shuts down waits for stops in the
// cluster's order, before it stops the rest in its own.
const leavePatience = time.Minute

// departure is the part of a monitor that stops everything on its host.
type departure struct {
	// leaving says that all processes are to stop, and none to start.
	leaving bool
	// aloneAt is when it stops waiting for the deciders' orders.
	aloneAt time.Duration
	// nacked says that it is to exit afterwards: FS-NB-AC's forced shutdown.
	nacked bool
	// heeded says that the deciders know.
	heeded bool
}

// StopAll stops every process, and starts nothing afterwards. It asks the
// deciders to order that, so that dependants on other hosts stop first. If they
// do not, or with alone, it goes by the reverse order on this host.
func (m *Monitor) StopAll(now time.Duration, alone bool) {
	m.advance(now)
	if !m.leaving {
		m.leaving, m.aloneAt = true, m.now+m.Timing().Lease()
	}
	if alone {
		m.aloneAt, m.heeded = m.now, true
	}
}

func (m *Monitor) takeDeparture(heeded, nacked bool) {
	if heeded && m.leaving && !m.heeded {
		m.heeded, m.aloneAt = true, m.now+leavePatience
	}
	if nacked && !m.nacked {
		m.warn("this host missed the vote on a forced commit, and shuts down")
		m.nacked = true
		m.StopAll(m.now, false)
	}
}

func (m *Monitor) leave() {
	if m.leaving && m.now >= m.aloneAt {
		m.stopInReverse(m.copies, false, fmt.Sprintf("host %s is shutting down", m.cfg.Self))
	}
	m.out.ShutDown = m.nacked && m.Idle()
}

// Idle reports whether none of the host's processes runs.
func (m *Monitor) Idle() bool {
	for _, c := range m.copies {
		if !c.Gone {
			return false
		}
	}
	return true
}
