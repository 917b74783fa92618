package daemon

// network tells the core which processes lack their interface, carrier or subnet.
type network struct{}

// followNetwork is called in the loop whenever the definition may have changed.
func (m *monitorShell) followNetwork() {}
