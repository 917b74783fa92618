package recovery

import (
	"errors"
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// New returns the planner of a cluster just founded by these deciders. Nothing
// starts before an entry says that its host is up.
func New(def *apptree.Definition, founders []Founder) *Planner {
	p := assemble(&State{History: aggregate.NewHistory[apptree.Name](keptVectors)})
	p.deciders.found(founders, def)
	p.installer.install(def)
	p.agenda.done()
	return p
}

// Restore returns the planner that State returned state from, and takes it over.
func Restore(state *State) (*Planner, error) {
	def, err := apptree.Parse("the definition in force", []byte(state.Source))
	if err != nil {
		return nil, err
	}
	var next *apptree.Definition
	if state.Next != nil {
		if next, err = apptree.Parse("the next definition", []byte(state.Next.Source)); err != nil {
			return nil, err
		}
	}
	if err := state.check(def, next); err != nil {
		return nil, err
	}
	p := assemble(state)
	p.change.resume(next)
	p.layout.reset(def)
	p.installer.index()
	p.reconciler.scheduleAll()
	return p, nil
}

// check refuses a state that lacks a record which the planner would look up.
func (s *State) check(def, next *apptree.Definition) error {
	hosts := hostNames(def, next)
	if s.History == nil || len(s.Processes) != len(def.Processes) || len(s.Hosts) != len(hosts) {
		return errors.New("the state does not match its definition")
	}
	for _, n := range def.Nodes {
		if n.Process != nil && s.Processes[n.Name] == nil || n.App != nil && s.Apps[n.Name] == nil {
			return fmt.Errorf("the state has no record of %s", n.Name)
		}
	}
	for _, name := range s.Members {
		if s.Deciders[name] == nil {
			return fmt.Errorf("the state has no record of decider %s", name)
		}
	}
	for _, name := range hosts {
		if s.Hosts[name] == nil {
			return fmt.Errorf("the state has no record of host %s", name)
		}
	}
	undefined := func(name apptree.Name) bool { return def.Node(name) == nil }
	for _, recovery := range s.Recoveries {
		if recovery == nil || len(recovery.Roots) == 0 || slices.ContainsFunc(recovery.Roots, undefined) {
			return errors.New("the state has a recovery of something that is not defined")
		}
	}
	return nil
}

// makeMaps makes those that a snapshot leaves out because they are empty.
func (s *State) makeMaps() {
	makeMap(&s.Processes)
	makeMap(&s.Apps)
	makeMap(&s.Hosts)
	makeMap(&s.Deciders)
	makeMap(&s.Recoveries)
	makeMap(&s.Incidents)
	makeMap(&s.Trails)
	makeMap(&s.Conditions)
	if s.Next != nil {
		makeMap(&s.Next.Changing)
	}
}

func makeMap[K comparable, V any](m *map[K]V) {
	if *m == nil {
		*m = map[K]V{}
	}
}

// hostNames lists the hosts that have a record. Next may be nil.
func hostNames(def, next *apptree.Definition) []apptree.HostName {
	if next == nil {
		return def.HostOrder
	}
	added := slices.DeleteFunc(slices.Clone(next.HostOrder), func(name apptree.HostName) bool { return def.Hosts[name] != nil })
	return slices.Concat(def.HostOrder, added)
}
