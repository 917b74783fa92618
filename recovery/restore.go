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
	p := &Planner{state: &State{History: aggregate.NewHistory[apptree.Name](keptVectors)}, receipts: map[CommandID]Receipt{}}
	p.state.makeMaps()
	for _, founder := range founders {
		p.state.Members = append(p.state.Members, founder.Name)
		p.state.Deciders[founder.Name] = &Decider{Store: founder.Store}
	}
	p.state.FixedMembers = !slices.Equal(p.state.Members, def.Cluster.Deciders)
	p.install(def)
	clear(p.dirty)
	return p
}

// Restore returns the planner that State returned state from, and takes it over.
func Restore(state *State) (*Planner, error) {
	def, err := apptree.Parse("the definition in force", []byte(state.Source))
	if err != nil {
		return nil, err
	}
	p := &Planner{state: state, def: def, receipts: map[CommandID]Receipt{}}
	if state.Next != nil {
		if p.next, err = apptree.Parse("the next definition", []byte(state.Next.Source)); err != nil {
			return nil, err
		}
	}
	if err := p.checkRecords(); err != nil {
		return nil, err
	}
	state.makeMaps()
	for _, receipt := range state.Receipts {
		p.receipts[receipt.ID] = receipt
	}
	p.index()
	for _, island := range p.islands {
		p.schedule(island)
	}
	return p, nil
}

func (p *Planner) checkRecords() error {
	s := p.state
	if s.History == nil || len(s.Processes) != len(p.def.Processes) || len(s.Hosts) != len(p.HostNames()) {
		return errors.New("the state does not match its definition")
	}
	for _, n := range p.def.Nodes {
		if n.Process != nil && s.Processes[n.Name] == nil || n.App != nil && s.Apps[n.Name] == nil {
			return fmt.Errorf("the state has no record of %s", n.Name)
		}
	}
	for _, name := range s.Members {
		if s.Deciders[name] == nil {
			return fmt.Errorf("the state has no record of decider %s", name)
		}
	}
	for _, name := range p.HostNames() {
		if s.Hosts[name] == nil {
			return fmt.Errorf("the state has no record of host %s", name)
		}
	}
	for _, recovery := range s.Recoveries {
		if recovery == nil || len(recovery.Roots) == 0 || slices.Contains(p.roots(recovery), nil) {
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
