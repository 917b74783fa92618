package monitor

import (
	"maps"
	"time"

	"coppice/apptree"
	"coppice/recovery"
)

const (
	// thwartedNotice is how long a start must be thwarted for the host to be unfit.
	thwartedNotice = 500 * time.Millisecond
	// thwartedMemory is how long the host stays so once the start has been called
	// off. Otherwise two exhausted hosts would hand a process to and fro.
	thwartedMemory = 10 * time.Second
)

// fitness holds what keeps processes from working on this host.
type fitness struct {
	network  map[apptree.Name]string
	thwarted map[apptree.Name]thwarting
	// lacks is the sum of both, unless stale. due is when it next changes by itself, or zero.
	lacks map[apptree.Name]string
	stale bool
	due   time.Duration
}

// thwarting is a start that the host cannot make.
type thwarting struct {
	lack string
	// from is when it counts. until is zero while the start is still being tried.
	from, until time.Duration
}

// NetworkLacks says, for each process that may run here and cannot work with
// the host's network as it is now, what is missing. It replaces the last such word.
func (m *Monitor) NetworkLacks(now time.Duration, lacks map[apptree.Name]string) {
	m.advance(now)
	m.fitness.network, m.fitness.stale = lacks, true
}

// thwart notes what the host lacks for the start of a process; empty once it has got through.
func (m *Monitor) thwart(name apptree.Name, lack string) {
	f := &m.fitness
	known, was := f.thwarted[name]
	if f.stale = f.stale || was || lack != ""; lack == "" {
		delete(f.thwarted, name)
		return
	}
	if !was {
		known.from = m.now + thwartedNotice
	}
	if f.thwarted == nil {
		f.thwarted = map[apptree.Name]thwarting{}
	}
	f.thwarted[name] = thwarting{lack: lack, from: known.from}
}

// refresh brings lacks up to date. trying says whether a process is still being started.
func (f *fitness) refresh(now time.Duration, trying func(apptree.Name) bool) {
	for name, t := range f.thwarted {
		if t.until == 0 && !trying(name) {
			t.until = now + thwartedMemory
			f.thwarted[name], f.stale = t, true
		}
	}
	if !f.stale && (f.due == 0 || now < f.due) {
		return
	}
	f.lacks, f.stale, f.due = map[apptree.Name]string{}, false, 0
	for name, t := range f.thwarted {
		next := t.until
		switch {
		case t.until != 0 && now >= t.until:
			delete(f.thwarted, name)
			continue
		case now < t.from:
			next = t.from
		default:
			f.lacks[name] = t.lack
		}
		if next != 0 && (f.due == 0 || next < f.due) {
			f.due = next
		}
	}
	maps.Copy(f.lacks, f.network)
}

// condition returns the one last reported if that still holds, and nil for a sound host.
func (m *Monitor) condition() *recovery.Condition {
	m.fitness.refresh(m.now, func(name apptree.Name) bool {
		c := m.copies[name]
		return c != nil && !c.Gone && !c.Ready && c.step < terminating
	})
	condition := recovery.Condition{Lacks: m.fitness.lacks, Unguarded: m.whyUnguarded()}
	switch told := m.row.Monitor.Condition; {
	case condition.Equal(recovery.Condition{}):
		return nil
	case told != nil && told.Equal(condition):
		return told
	}
	return &condition
}
