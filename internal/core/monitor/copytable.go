package monitor

import (
	"maps"
	"slices"

	"coppice/apptree"
	"coppice/internal/core/job"
)

// copiesByName is a set of copies. Only the part that made one may change it.
type copiesByName map[apptree.Name]*localCopy

func (copies copiesByName) sorted() []*localCopy {
	var list []*localCopy
	for _, name := range slices.Sorted(maps.Keys(copies)) {
		list = append(list, copies[name])
	}
	return list
}

// copyTable holds at most one copy of each process, and knows which of those
// still depend on the lease.
type copyTable struct {
	byName copiesByName
	// underLease holds the copies that need a lease and are not gone.
	underLease copiesByName
	// unheard holds the adopted copies of which the runner has not spoken yet.
	unheard map[job.ID]bool
	// covered holds, for each process that has a placeholder, the copy that was there, or nil.
	covered copiesByName
}

func newCopyTable() *copyTable {
	return &copyTable{byName: copiesByName{}, underLease: copiesByName{}, unheard: map[job.ID]bool{}, covered: copiesByName{}}
}

// add takes the place of the process's last copy, which must be gone.
func (t *copyTable) add(c *localCopy) {
	t.byName[c.ID.Name] = c
	if c.needsLease() && !c.Gone {
		t.underLease[c.ID.Name] = c
	}
	if c.adopted && !c.Gone {
		t.unheard[c.ID] = true
	}
}

// remove drops a copy that is gone.
func (t *copyTable) remove(name apptree.Name) { delete(t.byName, name) }

// releaseLease notes that a copy is gone, and reports whether it was under the lease.
func (t *copyTable) releaseLease(name apptree.Name) bool {
	_, was := t.underLease[name]
	delete(t.underLease, name)
	return was
}

// get returns a process's copy, even if it is gone, or nil.
func (t *copyTable) get(name apptree.Name) *localCopy { return t.byName[name] }

// live returns a process's copy unless it is gone, or nil.
func (t *copyTable) live(name apptree.Name) *localCopy {
	if c := t.byName[name]; c != nil && !c.Gone {
		return c
	}
	return nil
}

func (t *copyTable) all() copiesByName { return t.byName }

func (t *copyTable) leased() copiesByName { return t.underLease }

func (t *copyTable) anyLeased() bool { return len(t.underLease) > 0 }

func (t *copyTable) allGone() bool {
	for _, c := range t.byName {
		if !c.Gone {
			return false
		}
	}
	return true
}

func (t *copyTable) isStarting(name apptree.Name) bool {
	c := t.live(name)
	return c != nil && !c.Ready && !c.isStopping()
}

// heardOf notes that the runner has spoken of a job, and returns its copy. That is
// nil if the news is late: the copy is gone, or has been replaced.
func (t *copyTable) heardOf(id job.ID) *localCopy {
	c := t.live(id.Name)
	if c == nil || c.ID != id {
		return nil
	}
	delete(t.unheard, id)
	return c
}

// awaitsRunner reports whether the runner has yet to speak of some adopted copy.
func (t *copyTable) awaitsRunner() bool { return len(t.unheard) > 0 }

// isSeenAlive reports whether the runner has found the process's copy running.
func (t *copyTable) isSeenAlive(name apptree.Name) bool {
	c := t.live(name)
	return c != nil && !c.hasEnded() && !c.isUnobserved() && !t.unheard[c.ID]
}

func (t *copyTable) recorded() (jobs []job.Recorded) {
	for _, c := range t.byName.sorted() {
		jobs = append(jobs, job.Recorded{ID: c.ID, Handle: c.Handle, Gone: c.Gone})
	}
	return jobs
}

// addPlaceholder fills the place of a process that has no live copy, until removePlaceholders.
func (t *copyTable) addPlaceholder(c *localCopy, underLease bool) {
	name := c.ID.Name
	t.covered[name], t.byName[name] = t.byName[name], c
	if underLease {
		t.underLease[name] = c
	}
}

// removePlaceholders brings back what they covered, and returns their names in no order.
func (t *copyTable) removePlaceholders(except map[apptree.Name]bool) (removed []apptree.Name) {
	for name, covered := range t.covered {
		if except[name] {
			continue
		}
		delete(t.covered, name)
		delete(t.underLease, name)
		if delete(t.byName, name); covered != nil {
			t.byName[name] = covered
		}
		removed = append(removed, name)
	}
	return removed
}

// getReal is get, but looks beneath a placeholder.
func (t *copyTable) getReal(name apptree.Name) *localCopy {
	if covered, ok := t.covered[name]; ok {
		return covered
	}
	return t.byName[name]
}
