package recovery

import (
	"maps"
	"slices"
	"time"

	"coppice/apptree"
)

// agenda knows which components must be reconciled, and when. A component that is
// neither touched nor due has nothing to stop or start, and is not looked at.
type agenda struct {
	layout  *layout
	touched map[*component]bool
	// timers holds the next deadline of each component that has one.
	timers map[*component]time.Duration
}

// reset forgets all components, as a new layout requires.
func (a *agenda) reset() {
	a.touched, a.timers = map[*component]bool{}, map[*component]time.Duration{}
}

// touch has the component of n reconciled at the end of the entry.
func (a *agenda) touch(n *apptree.Node) { a.touched[a.layout.componentOf(n)] = true }

// touchHost touches every process that could run on the host.
func (a *agenda) touchHost(host apptree.HostName) {
	for _, n := range a.layout.runnableOn(host) {
		a.touch(n)
	}
}

func (a *agenda) touchAll() {
	for _, component := range a.layout.components() {
		a.touched[component] = true
	}
}

// touchDue touches the components whose timers have come due.
func (a *agenda) touchDue(now time.Duration) {
	for component, due := range a.timers {
		if due <= now {
			a.touched[component] = true
		}
	}
}

// pending lists the touched components, in the order of the definition.
func (a *agenda) pending() []*component {
	return slices.SortedFunc(maps.Keys(a.touched), func(x, y *component) int { return x.number - y.number })
}

// done empties the pending list. It makes new maps, since ranging over an emptied
// one costs as much as when it was full.
func (a *agenda) done() {
	a.touched = map[*component]bool{}
	if len(a.timers) == 0 {
		a.timers = map[*component]time.Duration{}
	}
}

// setTimer replaces the deadline of a component.
func (a *agenda) setTimer(component *component, due deadline) {
	if due == 0 {
		delete(a.timers, component)
	} else {
		a.timers[component] = time.Duration(due)
	}
}

// next returns the earliest timer.
func (a *agenda) next() (due deadline) {
	for _, at := range a.timers {
		due.add(at)
	}
	return due
}

// deadline is the earliest of some times, where zero stands for none.
type deadline time.Duration

func (d *deadline) add(at time.Duration) {
	if at != 0 && (*d == 0 || at < time.Duration(*d)) {
		*d = deadline(at)
	}
}
