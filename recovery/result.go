package recovery

import (
	"maps"
	"slices"

	"coppice/apptree"
)

// Result is what one entry led to.
type Result struct {
	// Goals are those that changed.
	Goals []Goal
	// Hosts are those whose epoch or lease state changed.
	Hosts []apptree.HostName
	// Events are the new ones, in order.
	Events []Event
	// Redefined says that the definition, the next one, or the deciders have
	// changed, and so any goal may be new.
	Redefined bool
}

// changeSet collects what the entry that is being applied has changed, for its Result.
// Whoever changes a goal or a lease must say so here, or no monitor learns of it.
type changeSet struct {
	goals     map[apptree.Name]bool
	hosts     []apptree.HostName
	redefined bool
}

func (c *changeSet) reset() { *c = changeSet{goals: map[apptree.Name]bool{}} }

func (c *changeSet) goalChanged(name apptree.Name) { c.goals[name] = true }

func (c *changeSet) leaseChanged(host apptree.HostName) { c.hosts = append(c.hosts, host) }

// definitionChanged is for the definition in force, the next one, and the deciders.
func (c *changeSet) definitionChanged() { c.redefined = true }

// result returns the changes, with the goals in the order of their names. It leaves out
// a process for which goalOf has no goal.
func (c *changeSet) result(goalOf func(apptree.Name) (Goal, bool), events []Event) Result {
	result := Result{Hosts: c.hosts, Events: events, Redefined: c.redefined}
	for _, name := range slices.Sorted(maps.Keys(c.goals)) {
		if goal, ok := goalOf(name); ok {
			result.Goals = append(result.Goals, goal)
		}
	}
	return result
}
