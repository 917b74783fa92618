package monitor

import (
	"time"

	"coppice/apptree"
)

// fitness holds what keeps processes from working on this host.
type fitness struct {
	network  map[apptree.Name]string
	thwarted map[apptree.Name]string
}

// NetworkLacks says, for each process that may run here and cannot work with
// the host's network as it is now, what is missing. It replaces the last such word.
func (m *Monitor) NetworkLacks(now time.Duration, lacks map[apptree.Name]string) {
	m.advance(now)
	m.fitness.network = lacks
}

// thwart notes what the host lacks for the start of a process; empty for nothing.
func (m *Monitor) thwart(name apptree.Name, lack string) {
	if m.fitness.thwarted == nil {
		m.fitness.thwarted = map[apptree.Name]string{}
	}
	m.fitness.thwarted[name] = lack
}
