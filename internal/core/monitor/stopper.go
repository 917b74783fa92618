package monitor

import (
	"slices"

	"coppice/apptree"
)

// reverseStopper stops copies without the deciders. It keeps to the reverse of the
// definition's start order, so a process stops before those that it needs.
type reverseStopper struct {
	membership *membership
	lifecycle  *lifecycle
	// startOrder is that of orderOf. It is slow to work out, and seldom needed.
	startOrder []apptree.Name
	orderOf    *apptree.Definition
}

// stopNext stops the first in the order that is not gone. Call it at every Step.
func (s *reverseStopper) stopNext(copies copiesByName, reason string) {
	if order := s.stopOrder(copies); len(order) > 0 {
		s.lifecycle.stopBlameless(order[0], reason)
	}
}

// stopAll stops them without waiting for one another.
func (s *reverseStopper) stopAll(copies copiesByName, reason string) {
	for _, c := range s.stopOrder(copies) {
		s.lifecycle.stopBlameless(c, reason)
	}
}

// stopOrder lists the copies that are not gone. Those that the definition no longer
// has come first, since nothing in it can need them.
func (s *reverseStopper) stopOrder(copies copiesByName) (order []*localCopy) {
	if len(copies) == 0 {
		return nil
	}
	def := s.membership.definition()
	if s.orderOf != def {
		s.startOrder, s.orderOf = def.StartOrder(), def
	}
	for _, name := range s.startOrder {
		if c := copies[name]; c != nil {
			order = append(order, c)
		}
	}
	for _, c := range copies.sorted() {
		if def.Processes[c.ID.Name] == nil {
			order = append(order, c)
		}
	}
	slices.Reverse(order)
	return slices.DeleteFunc(order, func(c *localCopy) bool { return c.Gone })
}
