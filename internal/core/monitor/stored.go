package monitor

import (
	"maps"
	"slices"

	"coppice/apptree"
	"coppice/internal/core/job"
)

// StoredDefinition returns the definition in a monitor's store, or nil if it has none yet.
func StoredDefinition(stored map[string][]byte) (*apptree.Definition, error) {
	source, ok := stored[definitionKey]
	if !ok {
		return nil, nil
	}
	return apptree.Parse("the stored definition", source)
}

// Recorded lists the newest job of each process that the monitor has a record of.
func (m *Monitor) Recorded() (jobs []job.Recorded) {
	for _, name := range slices.Sorted(maps.Keys(m.copies)) {
		c := m.copies[name]
		jobs = append(jobs, job.Recorded{ID: c.ID, Handle: c.Handle, Gone: c.Gone})
	}
	return jobs
}
