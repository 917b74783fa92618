// Package hosts works out which hosts are up: by this decider's own hearing in
// Monitors, and by that of all deciders in Combined.
//
// That a decider does not hear a host counts against the host only if no decider
// that it can reach hears the host either. One broken link thus moves nothing.
//
// The Decider tells it what it hears. The parts that report, revoke and show read it.
package hosts

import (
	"maps"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/steptime"
)

// Monitors is this decider's own opinion of each host's monitor.
type Monitors struct {
	clock     *steptime.Clock
	cluster   *agreed.Cluster
	suspicion *detector.Suspicion[apptree.HostName]
	// unheard goes into messages, so it is replaced and never changed.
	unheard map[apptree.HostName]aggregate.State
}

// NewMonitors watches nobody until Redefined.
func NewMonitors(clock *steptime.Clock, cluster *agreed.Cluster) *Monitors {
	return &Monitors{
		clock: clock, cluster: cluster, suspicion: detector.NewSuspicion[apptree.HostName](cluster.Timing().HostTimeouts()),
		unheard: map[apptree.HostName]aggregate.State{},
	}
}

// Redefined takes the cluster's timeouts, and watches all its hosts.
func (m *Monitors) Redefined() {
	m.suspicion.SetTimeouts(m.cluster.Timing().HostTimeouts())
	for _, host := range m.cluster.Hosts() {
		m.suspicion.Watch(m.clock.Now(), host)
	}
	m.list(m.cluster.Hosts())
}

// Forget drops a host that has left the cluster.
func (m *Monitors) Forget(host apptree.HostName) {
	m.suspicion.Forget(host)
	m.unheard = maps.Clone(m.unheard)
	delete(m.unheard, host)
}

// Heard notes any message from a monitor.
func (m *Monitors) Heard(host apptree.HostName) { m.suspicion.Heard(m.clock.Now(), host) }

// Excuse gives every monitor so much longer before it is suspected.
func (m *Monitors) Excuse(span time.Duration) { m.suspicion.Stalled(span) }

// Tick suspects those that have been silent for too long.
func (m *Monitors) Tick() { m.suspicion.Tick(m.clock.Now()) }

// Deadline returns when Tick is due.
func (m *Monitors) Deadline() (time.Duration, bool) { return m.suspicion.Deadline() }

// Hears reports whether a host's monitor has been heard, and is not suspected.
func (m *Monitors) Hears(host apptree.HostName) bool { return m.suspicion.State(host) == aggregate.Up }

// Update brings Unheard up to date, and reports whether any opinion has changed.
func (m *Monitors) Update() bool {
	changed := m.suspicion.Changed()
	if len(changed) > 0 {
		m.list(changed)
	}
	return len(changed) > 0
}

// Unheard returns the state of each monitor that is not up, for this decider's view.
func (m *Monitors) Unheard() map[apptree.HostName]aggregate.State { return m.unheard }

func (m *Monitors) list(hosts []apptree.HostName) {
	m.unheard = maps.Clone(m.unheard)
	for _, host := range hosts {
		if state := m.suspicion.State(host); state == aggregate.Up {
			delete(m.unheard, host)
		} else {
			m.unheard[host] = state
		}
	}
}
