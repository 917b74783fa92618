package monitor

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// tenancy is the part of a monitor that holds the lease.
type tenancy struct {
	takesMovable bool
	holder       lease.Holder
	nextBeat     time.Duration
	// movable holds the movable copies that are not gone.
	movable map[apptree.Name]*instance
	// lapsed is the newest epoch given up. Its copies are all asked to stop by
	// hurryAt, and killed at killAt.
	lapsed          uint64
	hurryAt, killAt time.Duration
	// evictedFor is the epoch beside which no copy of another is left unkilled,
	// and cleared the newest lapsed one of which none is left at all.
	evictedFor, cleared uint64
	// leaseWanted is until when a goal waits for a lease, or zero.
	leaseWanted time.Duration
}

func takesMovable(def *apptree.Definition, host apptree.HostName) bool {
	for _, process := range def.Processes {
		if process.Movable() && slices.Contains(process.Hosts, host) {
			return true
		}
	}
	return false
}

// resumeLease goes on with the lease of the adopted copies, if the guard has
// kept its end. If not, nobody knows how long it has left, and it has ended.
func (m *Monitor) resumeLease() {
	term := m.cfg.Term
	for _, c := range m.movable {
		if c.Epoch > term.Epoch {
			term = lease.Term{Epoch: c.Epoch}
		}
	}
	if m.saved.Cluster != "" {
		m.holder.Begin(term)
	}
	m.watchLease()
}

func (m *Monitor) takeEpoch(epoch uint64, revoked bool) {
	if epoch != m.epoch() {
		m.holder.Begin(lease.Term{Epoch: epoch})
		m.lapsed, m.nextBeat = min(m.lapsed, epoch-1), m.now
	}
	if revoked {
		m.lapse("the deciders revoked it")
	}
}

func (m *Monitor) epoch() uint64 { return m.holder.Term().Epoch }

// leased reports whether movable processes may start and go on running.
func (m *Monitor) leased() bool {
	return m.lapsed < m.epoch() && m.now < m.holder.Term().Stop()
}

func (m *Monitor) granted(by apptree.HostName, grant wire.Grant) {
	if m.lapsed < m.epoch() && grant.SentAt <= m.now {
		m.holder.Granted(by, m.Deciders(), grant.Epoch, grant.SentAt, lease.Timing(grant.Duration))
	}
}

// awaitLease gives the lease half its length to come, for a goal that needs it.
func (m *Monitor) awaitLease() {
	if m.leaseWanted == 0 {
		m.leaseWanted = m.now + m.Timing().Lease()/2
	}
}

// watchLease gives up an epoch that is about to end while something needs it.
// One that nothing needs may end and be renewed later.
func (m *Monitor) watchLease() {
	switch {
	case len(m.movable) > 0 && m.guardlessFor(guardlessLimit):
		m.lapse(fmt.Sprintf("the host has had no guard for %s", guardlessLimit))
	case m.leased():
		m.leaseWanted = 0
	case len(m.movable) > 0, m.leaseWanted != 0 && m.now >= m.leaseWanted:
		m.lapse("no majority of deciders renewed it")
	}
}

func (m *Monitor) lapse(why string) {
	m.leaseWanted = 0
	if m.lapsed >= m.epoch() {
		return
	}
	m.lapsed = m.epoch()
	m.killAt = min(m.holder.Term().End, m.now+m.Timing().Grace())
	m.hurryAt = m.now + (m.killAt-m.now)/2
	m.warn("the lease of epoch %d has lapsed, because %s; stopping %d movable processes", m.lapsed, why, len(m.movable))
	for _, name := range slices.Sorted(maps.Keys(m.movable)) {
		if c := m.movable[name]; c.Ending == aggregate.Unknown {
			c.Blameless = true
			m.end(c, aggregate.Crashed, fmt.Sprintf("host %s lost its lease", m.cfg.Self))
		}
	}
}

// evict stops, without orders, what has no lease.
func (m *Monitor) evict() {
	if m.leased() && m.evictedFor == m.epoch() {
		return
	}
	m.evictedFor = m.epoch()
	if !m.leased() || m.epoch() == 0 {
		m.stopInReverse(m.movable, m.now >= m.hurryAt, "")
	}
	for _, name := range slices.Sorted(maps.Keys(m.movable)) {
		c := m.movable[name]
		if c.Epoch != m.epoch() || c.Disowned || !m.leased() && m.now >= m.killAt {
			c.Blameless = c.Blameless || c.Ending == aggregate.Unknown
			m.stop(c, aggregate.Crashed, fmt.Sprintf("host %s lost its lease", m.cfg.Self))
			m.kill(c)
		}
	}
}

// stopInReverse stops the last of the copies to start, or all of them at once.
func (m *Monitor) stopInReverse(copies map[apptree.Name]*instance, all bool, reason string) {
	if len(copies) == 0 {
		return
	}
	if m.startOrder == nil {
		m.startOrder = m.def.StartOrder()
	}
	order := m.startOrder
	for _, name := range slices.Sorted(maps.Keys(copies)) {
		if m.def.Processes[name] == nil {
			order = append(order[:len(order):len(order)], name)
		}
	}
	for _, name := range slices.Backward(order) {
		if c := copies[name]; c != nil && !c.Gone {
			c.Blameless = c.Blameless || c.Ending == aggregate.Unknown
			if m.stop(c, aggregate.Crashed, reason); !all {
				return
			}
		}
	}
}

func (m *Monitor) leaseDeadlines() []time.Duration {
	if len(m.movable) == 0 {
		return []time.Duration{m.leaseWanted}
	}
	return []time.Duration{m.leaseWanted, m.holder.Term().Stop(), m.hurryAt, m.killAt}
}

func (m *Monitor) leaseView() (view recovery.LeaseView) {
	if m.takesMovable && m.leased() && m.whyUnprotected() == "" && !m.leaving {
		view.Holds = m.epoch()
	}
	if m.cleared != m.lapsed {
		m.cleared = m.lapsed
		for _, c := range m.movable {
			if c.Epoch <= m.lapsed {
				m.cleared = 0
			}
		}
	}
	view.Lapsed, view.Cleared, view.Leaving, view.Unfit = m.lapsed, m.cleared, m.leaving, m.storeFault() != ""
	return view
}

// renew asks every decider for the lease at each beat.
func (m *Monitor) renew() {
	if m.now >= m.nextBeat {
		timing := m.Timing()
		if m.leased() {
			timing = min(timing, m.holder.Term().Length)
		}
		m.nextBeat = m.now + timing.Beat()
		renew := &wire.Renew{Cluster: m.saved.Cluster, SentAt: m.now, SeatedAt: m.saved.Deciders.SeatedAt}
		if (m.takesMovable || len(m.movable) > 0) && m.lapsed < m.epoch() {
			renew.Epoch = m.epoch()
		}
		for _, name := range m.Deciders() {
			m.links.Hint(wire.DeciderOn(name), wire.Message{Lamport: m.lamport, Renew: renew})
		}
	}
}
