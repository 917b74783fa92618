package apptrace

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// Where returns the entries that keep accepts.
func (t Trace) Where(keep func(Entry) bool) Trace {
	var kept Trace
	for _, e := range t {
		if keep(e) {
			kept = append(kept, e)
		}
	}
	return kept
}

// Name returns the entries of the named processes.
func (t Trace) Name(names ...string) Trace {
	return t.Where(func(e Entry) bool { return slices.Contains(names, e.Name) })
}

// Event returns the entries with one of the events.
func (t Trace) Event(events ...Event) Trace {
	return t.Where(func(e Entry) bool { return slices.Contains(events, e.Event) })
}

// Host returns the entries written on a host.
func (t Trace) Host(host string) Trace {
	return t.Where(func(e Entry) bool { return e.Host == host })
}

// Incarnation returns the entries of an incarnation.
func (t Trace) Incarnation(incarnation uint64) Trace {
	return t.Where(func(e Entry) bool { return e.Incarnation == incarnation })
}

// Since returns the entries made at or after a mark from Now.
func (t Trace) Since(mark time.Duration) Trace {
	return t.Where(func(e Entry) bool { return e.Time >= mark })
}

// WithoutTicks returns all entries but Alive.
func (t Trace) WithoutTicks() Trace { return t.Where(func(e Entry) bool { return e.Event != Alive }) }

// First returns the earliest entry, if there is one.
func (t Trace) First() (Entry, bool) {
	if len(t) == 0 {
		return Entry{}, false
	}
	return t[0], true
}

// Last returns the latest entry, if there is one.
func (t Trace) Last() (Entry, bool) {
	if len(t) == 0 {
		return Entry{}, false
	}
	return t[len(t)-1], true
}

// Names returns each entry's name, so t.Event(Start).Names() is the start order.
func (t Trace) Names() []string {
	var names []string
	for _, e := range t {
		names = append(names, e.Name)
	}
	return names
}

// Steps returns each entry as "name event".
func (t Trace) Steps() []string {
	var steps []string
	for _, e := range t {
		steps = append(steps, e.Name+" "+string(e.Event))
	}
	return steps
}

// CheckSingleCopy checks, for each name, that an old copy's last line precedes the
// new copy's first, and that incarnations only grow. It sees a surviving
// copy only if that writes, so run the application with -tick.
func (t Trace) CheckSingleCopy() error {
	var faults []error
	for _, name := range slices.Compact(slices.Sorted(slices.Values(t.Names()))) {
		faults = append(faults, t.Name(name).checkSuccession())
	}
	return errors.Join(faults...)
}

// copyID tells copies apart. An orphan has its own pid but counts as its parent's copy.
type copyID struct {
	host, name  string
	incarnation uint64
}

func (e Entry) copyID() copyID { return copyID{e.Host, e.Name, e.Incarnation} }

// checkSuccession returns the first fault among the entries of one name.
func (t Trace) checkSuccession() error {
	seen := map[copyID]bool{}
	var started, newest Entry
	for _, e := range t {
		if e.Event == Start {
			switch {
			case started.Event == Start && e.Incarnation == started.Incarnation:
				return fmt.Errorf("an incarnation of %s started twice: %v, and %v", e.Name, started, e)
			case e.Incarnation < started.Incarnation:
				return fmt.Errorf("the incarnation of %s went back: %v came after %v", e.Name, e, started)
			}
			started = e
		}
		if id := e.copyID(); !seen[id] {
			seen[id], newest = true, e
		} else if id != newest.copyID() {
			return fmt.Errorf("two copies of %s: %v came after %v", e.Name, e, newest)
		}
	}
	return nil
}
