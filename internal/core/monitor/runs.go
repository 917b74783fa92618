package monitor

import "coppice/apptree"

// Runs reports whether a copy of the process is on this host, or is being started here.
func (m *Monitor) Runs(name apptree.Name) bool {
	c := m.copies[name]
	return c != nil && !c.Gone
}
