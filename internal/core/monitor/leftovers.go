package monitor

import (
	"maps"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
)

// maxHeldGoals bounds the messages that wait for the search.
const maxHeldGoals = 1024

// Leftovers stands before a Monitor whose store may not know all that earlier
// runs have started. It keeps the monitor from starting a process, and from
// calling it gone, while a copy of it may be left. Leases are not held up.
//
// While a leftover has no name it could be any process, so all goals wait. The
// search itself counts as such a leftover, with the zero ID.
type Leftovers struct {
	m *Monitor
	// left counts the leftovers that have not ended.
	left map[job.ID]int
	// suspects is nil while goals wait for the nameless. From then on it holds the
	// processes that those may be copies of.
	suspects map[apptree.Name]bool
	goals    []wire.Goals
	empties  []job.Event
	// displaced holds, for each process that has a stand-in, the copy that is gone or nil.
	displaced map[apptree.Name]*instance
}

// AwaitLeftovers begins with the search under way. Call it before any other input.
func (m *Monitor) AwaitLeftovers() *Leftovers {
	return &Leftovers{m: m, left: map[job.ID]int{{}: 1}, displaced: map[apptree.Name]*instance{}}
}

// None reports whether the search is over, and all that it found has ended.
func (l *Leftovers) None() bool { return len(l.left) == 0 }

func (l *Leftovers) holdsAll() bool { return l.left[job.ID{}] > 0 && l.suspects == nil }

// blocked returns the processes of which a copy may be left.
func (l *Leftovers) blocked() map[apptree.Name]bool {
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

// Receive takes the place of the monitor's.
func (l *Leftovers) Receive(now time.Duration, peer wire.Peer, frame wire.Frame) {
	if !l.holdsAll() || frame.Message == nil || frame.Message.Goals == nil || frame.Message.CheckSender(peer) != nil {
		l.m.Receive(now, peer, frame)
		l.tellOfStops()
		return
	}
	// The link must have the frame now, or it would hold back the grants behind it.
	l.m.advance(now)
	if message, ok := l.m.links.Receive(now, peer, frame); ok {
		l.m.lamport = max(l.m.lamport, message.Lamport) + 1
		if l.goals = append(l.goals, *message.Goals); len(l.goals) == maxHeldGoals {
			l.Overdue(now)
		}
	}
}

// Happened takes the place of the monitor's.
func (l *Leftovers) Happened(now time.Duration, event job.Event) {
	if event.What == job.Empty && len(l.left) > 0 && (l.holdsAll() || l.blocked()[event.ID.Name]) {
		l.empties = append(l.empties, event)
		return
	}
	l.m.Happened(now, event)
}

// Found ends the search. Each of the leftovers is followed by one Ended.
func (l *Leftovers) Found(now time.Duration, ids []job.ID) {
	for _, id := range ids {
		l.left[id]++
	}
	l.Ended(now, job.ID{})
}

// Ended says that nothing remains of a leftover.
func (l *Leftovers) Ended(now time.Duration, id job.ID) {
	l.m.advance(now)
	if l.left[id]--; l.left[id] <= 0 {
		delete(l.left, id)
	}
	if told := l.m.row.Processes[id.Name]; !l.blocked()[id.Name] && l.isNewest(id) && told.Incarnation == id.Incarnation {
		l.m.tell(&instance{record: record{ID: id, Ending: aggregate.Crashed, Reason: lostRecord, Blameless: true, Gone: true}})
	}
	l.review()
}

const lostRecord = "its monitor has lost its record of it"

// isNewest reports whether the deciders may take a leftover for the copy that runs.
func (l *Leftovers) isNewest(id job.ID) bool {
	c := l.m.copies[id.Name]
	if displaced, ok := l.displaced[id.Name]; ok {
		c = displaced
	}
	return id.Name != "" && !l.m.cfg.Rejoin && l.m.told && (c == nil || c.ID.Incarnation < id.Incarnation)
}

// Survived says that a leftover has outlasted its stop, and why. It is then
// dealt with as any copy that will not stop.
func (l *Leftovers) Survived(now time.Duration, id job.ID, why string) {
	l.m.advance(now)
	if !l.isNewest(id) {
		return
	}
	c := &instance{record: record{ID: id, Spec: l.specOf(id.Name), Ending: aggregate.Crashed, Reason: lostRecord, Blameless: true}}
	if c.Spec.Movable() {
		c.Epoch = l.m.epoch()
	}
	l.m.stopFailed(c, why)
}

// Overdue lets the goals in. A leftover that still has no name is from then on
// taken for a copy of each process that is not seen to run here.
func (l *Leftovers) Overdue(now time.Duration) {
	l.m.advance(now)
	if !l.holdsAll() {
		return
	}
	l.suspects = map[apptree.Name]bool{}
	names := slices.Collect(maps.Keys(l.m.def.Processes))
	for _, goals := range l.goals {
		for _, goal := range goals.Goals {
			names = append(names, goal.Name)
		}
	}
	for _, name := range names {
		spec := l.m.def.Processes[name]
		if !l.seenAlive(name) && (spec == nil || slices.Contains(spec.Hosts, l.m.cfg.Self)) {
			l.suspects[name] = true
		}
	}
	for _, event := range l.empties {
		l.suspects[event.ID.Name] = true
	}
	l.review()
}

// seenAlive reports whether the runner has found the recorded copy running. Short
// of that, the record may be of one that a leftover has long since replaced.
func (l *Leftovers) seenAlive(name apptree.Name) bool {
	c := l.m.copies[name]
	return c != nil && !c.Gone && c.Ending == aggregate.Unknown && c.unobserved == "" && !l.m.adopting[c.ID]
}

// review passes on all that need not wait any longer.
func (l *Leftovers) review() {
	if l.holdsAll() {
		return
	}
	blocked := l.blocked()
	for name := range l.displaced {
		if !blocked[name] {
			l.withdraw(name)
		}
	}
	for name := range blocked {
		if c := l.m.copies[name]; c == nil || c.Gone {
			l.standIn(name)
		}
	}
	empties, goals := l.empties, l.goals
	l.empties, l.goals = nil, nil
	for _, event := range empties {
		l.Happened(l.m.now, event)
	}
	for _, held := range goals {
		l.m.takeGoals(held)
	}
	l.tellOfStops()
}

// tellOfStops reports the leftovers as crashed, or the deciders would have them
// as up for as long as their stops take.
func (l *Leftovers) tellOfStops() {
	for id := range l.left {
		if l.isNewest(id) && l.m.row.Processes[id.Name].Incarnation < id.Incarnation {
			l.m.tell(&instance{record: record{ID: id, Ending: aggregate.Crashed, Reason: lostRecord, Blameless: true}})
		}
	}
}

func (l *Leftovers) specOf(name apptree.Name) *apptree.Process {
	if spec := l.m.def.Processes[name]; spec != nil {
		return spec
	}
	return &apptree.Process{Name: name}
}

// standIn gives the monitor a copy that is being killed. It waits for that as for
// any other, but neither stores nor reports it.
func (l *Leftovers) standIn(name apptree.Name) {
	c := &instance{step: killing, record: record{ID: job.ID{Name: name}, Spec: l.specOf(name), Ending: aggregate.Crashed, Disowned: true}}
	l.displaced[name] = l.m.copies[name]
	l.m.copies[name] = c
	// A lapsed lease must not be called clear while a movable copy may be left.
	if c.Spec.Movable() || l.m.def.Processes[name] == nil {
		l.m.movable[name] = c
	}
}

func (l *Leftovers) withdraw(name apptree.Name) {
	displaced := l.displaced[name]
	delete(l.displaced, name)
	delete(l.m.movable, name)
	if delete(l.m.copies, name); displaced != nil {
		l.m.copies[name] = displaced
	}
	l.m.unsettled[name] = true
}
