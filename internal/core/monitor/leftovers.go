package monitor

import (
	"maps"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
)

// maxDelayedGoals bounds the messages that wait for the search.
const maxDelayedGoals = 1024

// unnamed is the ID of a leftover that could be a copy of any process. The search
// itself counts as one until it is over.
var unnamed job.ID

// leftovers tracks the processes that earlier runs have started and that the store
// does not list, while the shell finds and stops them. It keeps the monitor from
// starting a process, and from calling it gone, while a copy of it may be left.
//
// At first all goals wait for the unnamed leftovers. After that, each process
// that may have a leftover gets a placeholder in the copyTable. Leases never wait.
type leftovers struct {
	rejoining  bool
	membership *membership
	goals      *goalSet
	copies     *copyTable
	report     *report
	unsettled  *unsettledSet

	// left counts the leftovers that have not ended.
	left map[job.ID]int
	// suspects is nil until guessNames, and then holds the processes that the unnamed may be copies of.
	suspects      map[apptree.Name]bool
	delayedGoals  []wire.Goals
	delayedEvents []job.Event
}

func (l *leftovers) beginSearch() { l.left = map[job.ID]int{unnamed: 1} }

func (l *leftovers) found(ids []job.ID) {
	for _, id := range ids {
		l.left[id]++
	}
}

// ended reports a leftover as gone, once no other copy of its process may be left.
func (l *leftovers) ended(id job.ID) {
	if l.left[id]--; l.left[id] <= 0 {
		delete(l.left, id)
	}
	if !l.mayBeLeft()[id.Name] && l.isNewest(id) && l.report.incarnation(id.Name) == id.Incarnation {
		c := unrecordedCopy(id)
		c.Gone = true
		l.report.setProcess(c)
	}
}

func (l *leftovers) none() bool { return len(l.left) == 0 }

// mayBeLeft returns the processes of which a copy may be left.
func (l *leftovers) mayBeLeft() map[apptree.Name]bool {
	names := map[apptree.Name]bool{}
	for id := range l.left {
		if id.Name != "" {
			names[id.Name] = true
		} else {
			maps.Copy(names, l.suspects)
		}
	}
	return names
}

func (l *leftovers) delaysGoals() bool { return l.left[unnamed] > 0 && l.suspects == nil }

// delayGoals keeps a message for takeDelayed, and reports whether there is no room for more.
func (l *leftovers) delayGoals(goals wire.Goals) (full bool) {
	l.delayedGoals = append(l.delayedGoals, goals)
	return len(l.delayedGoals) == maxDelayedGoals
}

// delayEvent keeps the news that a copy is gone if another copy of that process
// may be left, and reports whether it did.
func (l *leftovers) delayEvent(event job.Event) bool {
	delay := event.What == job.Empty && !l.none() && (l.delaysGoals() || l.mayBeLeft()[event.ID.Name])
	if delay {
		l.delayedEvents = append(l.delayedEvents, event)
	}
	return delay
}

// guessNames ends the delay of goals. It suspects each process that may run here,
// unless its recorded copy is seen to run: any other record may be of a copy that
// a leftover has long since replaced.
func (l *leftovers) guessNames() {
	l.suspects = map[apptree.Name]bool{}
	names := slices.Collect(maps.Keys(l.membership.definition().Processes))
	for _, goals := range l.delayedGoals {
		for _, goal := range goals.Goals {
			names = append(names, goal.Name)
		}
	}
	for _, name := range names {
		spec := l.membership.process(name)
		if !l.copies.isSeenAlive(name) && (spec == nil || slices.Contains(spec.Hosts, l.membership.hostName())) {
			l.suspects[name] = true
		}
	}
	for _, event := range l.delayedEvents {
		l.suspects[event.ID.Name] = true
	}
}

// takeDelayed brings the placeholders up to date and returns the delayed inputs,
// unless goals must still wait. An event may have to be delayed again.
func (l *leftovers) takeDelayed() (events []job.Event, goals []wire.Goals) {
	if l.delaysGoals() {
		return nil, nil
	}
	names := l.mayBeLeft()
	for _, name := range l.copies.removePlaceholders(names) {
		l.unsettled.add(name)
	}
	for name := range names {
		if l.copies.live(name) == nil {
			l.addPlaceholder(name)
		}
	}
	events, goals = l.delayedEvents, l.delayedGoals
	l.delayedEvents, l.delayedGoals = nil, nil
	return events, goals
}

// addPlaceholder adds a copy that is being killed. The other parts wait for that
// as for any other, but neither store nor report it.
func (l *leftovers) addPlaceholder(name apptree.Name) {
	c := &localCopy{stage: killing, record: record{ID: job.ID{Name: name}, Spec: l.specOf(name), Ending: aggregate.Crashed, Disowned: true}}
	// A lapsed epoch must not be called cleared while a copy that needed it may be left.
	l.copies.addPlaceholder(c, specNeedsLease(c.Spec) || l.membership.process(name) == nil)
}

// reportStopping reports the leftovers as crashed, or the deciders would have them
// as up for as long as their stops take.
func (l *leftovers) reportStopping() {
	for id := range l.left {
		if l.isNewest(id) && l.report.incarnation(id.Name) < id.Incarnation {
			l.report.setProcess(unrecordedCopy(id))
		}
	}
}

// asCopy describes a leftover as a copy under that epoch, or returns nil if the
// deciders are not to hear of it.
func (l *leftovers) asCopy(id job.ID, epoch uint64) *localCopy {
	if !l.isNewest(id) {
		return nil
	}
	c := unrecordedCopy(id)
	if c.Spec = l.specOf(id.Name); specNeedsLease(c.Spec) {
		c.Epoch = epoch
	}
	return c
}

// isNewest reports whether the deciders may take a leftover for the copy that runs.
func (l *leftovers) isNewest(id job.ID) bool {
	c := l.copies.getReal(id.Name)
	return id.Name != "" && !l.rejoining && l.goals.isComplete() && (c == nil || c.ID.Incarnation < id.Incarnation)
}

func (l *leftovers) specOf(name apptree.Name) *apptree.Process {
	if spec := l.membership.process(name); spec != nil {
		return spec
	}
	return &apptree.Process{Name: name}
}

func unrecordedCopy(id job.ID) *localCopy {
	return &localCopy{record: record{ID: id, Ending: aggregate.Crashed, Reason: lostRecord, Blameless: true}}
}
