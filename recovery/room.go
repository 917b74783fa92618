package recovery

import (
	"slices"

	"coppice/apptree"
)

// roomEffort bounds the search for room. That is graph colouring, and so can take
// exponential time.
const roomEffort = 20_000

// makeRoom returns the best placement of n, unless that leaves no host for a
// process that n is kept apart from and another of the hosts does. Nothing that
// runs moves by itself, so a careless choice would shut that process out for good.
func (p *placer) makeRoom(n *apptree.Node, best placement, hosts []apptree.HostName) placement {
	if best.kind != ready {
		return best
	}
	search := roomSearch{placer: p, layout: p.layout, records: p.records, effort: roomEffort, taken: map[apptree.Name]apptree.HostName{}}
	waiting := search.unplacedRivals(n)
	if len(waiting) == 0 {
		return best
	}
	for _, host := range append([]apptree.HostName{best.host}, hosts...) {
		if search.try(n, host, ready, waiting) {
			return placement{host: host}
		}
	}
	return best
}

// roomSearch tries hosts, by backtracking, for the groups that are kept apart from each
// other.
type roomSearch struct {
	placer  *placer
	layout  *layout
	records *records
	// effort is how many steps the search may still take.
	effort int
	// taken holds the hosts chosen so far.
	taken map[apptree.Name]apptree.HostName
}

// unplacedRivals returns one member of each group that has yet to be placed,
// and that a chain of apart joins to n.
func (s *roomSearch) unplacedRivals(n *apptree.Node) []*apptree.Node {
	found := []*apptree.Node{n}
	seen := map[*apptree.Node]bool{s.layout.group(n)[0]: true}
	for i := 0; i < len(found) && s.effort > 0; i++ {
		for _, member := range s.layout.group(found[i]) {
			s.effort -= len(member.Process.Apart)
			for _, name := range member.Process.Apart {
				if group := s.layout.group(s.layout.node(name)); !seen[group[0]] {
					seen[group[0]] = true
					if s.awaitsHost(group) {
						found = append(found, group[0])
					}
				}
			}
		}
	}
	return found[1:]
}

func (s *roomSearch) awaitsHost(group []*apptree.Node) (wanted bool) {
	for _, member := range group {
		process := s.records.process(member)
		if process.Live() {
			return false
		}
		wanted = wanted || member.Process.Movable() && !process.Held && process.Outcome != Finished
	}
	return wanted
}

// try reports whether the group of n can have the host, with room left for the rest.
func (s *roomSearch) try(n *apptree.Node, host apptree.HostName, atWorst readinessKind, rest []*apptree.Node) bool {
	for _, member := range s.layout.group(n) {
		s.effort -= 1 + len(member.Process.Apart)
		clashes := func(rival apptree.Name) bool { return s.taken[rival] == host }
		if s.effort < 0 || slices.ContainsFunc(member.Process.Apart, clashes) || s.placer.suits(member, host).kind > atWorst {
			return false
		}
	}
	for _, member := range s.layout.group(n) {
		s.taken[member.Name] = host
		defer delete(s.taken, member.Name)
	}
	return len(rest) == 0 || slices.ContainsFunc(rest[0].Process.Hosts, func(next apptree.HostName) bool {
		return s.try(rest[0], next, coming, rest[1:])
	})
}
