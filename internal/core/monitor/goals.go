package monitor

import (
	"maps"
	"slices"

	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// goalSet holds the goals in force. They never go back to an older log index, and
// changes are taken only on top of a whole set.
type goalSet struct {
	unsettled *unsettledSet

	byName map[apptree.Name]recovery.Goal
	index  uint64
	// complete says that this run has had a whole set. Until then the lack of a goal means nothing.
	complete bool
}

func newGoalSet(unsettled *unsettledSet) *goalSet {
	return &goalSet{unsettled: unsettled, byName: map[apptree.Name]recovery.Goal{}}
}

// accepts does not ask who sent the goals. Changes since an earlier index include
// those since ours, so any decider's may follow any other's.
func (g *goalSet) accepts(goals wire.Goals) bool {
	stale := goals.Index < g.index
	return !stale && (goals.Whole || g.complete)
}

// take puts accepted goals in force, and marks each process that they may affect.
func (g *goalSet) take(goals wire.Goals, def *apptree.Definition, local copiesByName) {
	g.index = goals.Index
	if goals.Whole {
		g.complete = true
		for name := range g.byName {
			g.unsettled.add(name)
		}
		for name := range local {
			g.unsettled.add(name)
		}
		clear(g.byName)
	}
	for _, goal := range goals.Goals {
		if def.Processes[goal.Name] != nil {
			g.byName[goal.Name] = goal
			g.unsettled.add(goal.Name)
		}
	}
}

// of returns the zero goal for a process that has none.
func (g *goalSet) of(name apptree.Name) recovery.Goal { return g.byName[name] }

func (g *goalSet) isComplete() bool { return g.complete }

func (g *goalSet) logIndex() uint64 { return g.index }

// unsettledSet holds the processes whose copy may not match their goal, so that a
// Step need not look at all the others.
type unsettledSet struct{ names map[apptree.Name]bool }

func (u *unsettledSet) add(name apptree.Name) {
	if u.names == nil {
		u.names = map[apptree.Name]bool{}
	}
	u.names[name] = true
}

// take empties the set, and returns it sorted.
func (u *unsettledSet) take() []apptree.Name {
	if len(u.names) == 0 {
		return nil
	}
	names := slices.Sorted(maps.Keys(u.names))
	u.names = nil
	return names
}
