package apptree

import (
	"cmp"
	"slices"
)

// placementCheck refuses a definition whose `hosts`, `together` and `apart` cannot all
// hold at once.
type placementCheck struct {
	def       *Definition
	faults    *faults
	declared  *declarations
	expansion *expansion
	// misplaced holds the processes whose apart was refused.
	misplaced map[*Node]bool
}

// expandApart turns each Apart into a symmetric, sorted list of processes. It
// reports false if it gave up at the limit of expansion.
func (c *placementCheck) expandApart() bool {
	apart := map[*Process][]Name{}
	below := map[Name][]*Node{}
	for _, node := range c.def.Nodes {
		p := node.Process
		if p == nil {
			continue
		}
		origin := c.declared.origin(node, "apart")
		for _, name := range p.Apart {
			if name == p.Name {
				c.faults.refuse(origin, "a process cannot be apart from itself; remove %s", quote(name))
			}
			if _, known := below[name]; !known {
				below[name] = slices.Collect(c.def.Node(name).Processes())
			}
			if !c.expansion.add(origin, len(below[name])*bytesPerPair) {
				return false
			}
			for _, other := range below[name] {
				if other != node {
					apart[p] = append(apart[p], other.Name)
					apart[other.Process] = append(apart[other.Process], p.Name)
				}
			}
		}
	}
	for _, p := range c.def.Processes {
		slices.Sort(apart[p])
		p.Apart = slices.Compact(apart[p])
	}
	return true
}

// placeable is what is placed as one: a process, or the movable processes of the
// outermost application that says together.
type placeable struct {
	node  *Node
	hosts []HostName
	apart []*placeable
	// pair is two processes whose being apart binds the placeable.
	pair [2]*Node

	gathered bool
	placedOn HostName
}

func (c *placementCheck) check() {
	before := c.faults.count()
	placeables, placeableOf := c.placeables()
	for _, node := range c.def.Nodes {
		if placeableOf[node] == nil {
			continue
		}
		for _, name := range node.Process.Apart {
			if other := c.def.Node(name); other.Position < node.Position && placeableOf[other] != nil {
				c.separate(node, other, placeableOf[node], placeableOf[other])
			}
		}
	}
	if c.faults.count() == before {
		c.search(placeables)
	}
}

// placeables leaves out the processes whose hosts were refused.
func (c *placementCheck) placeables() ([]*placeable, map[*Node]*placeable) {
	var placeables []*placeable
	placeableOf, byNode := map[*Node]*placeable{}, map[*Node]*placeable{}
	for _, node := range c.def.Nodes {
		if node.Process == nil || len(node.Process.Hosts) == 0 {
			continue
		}
		group := placedWith(node)
		if u := byNode[group]; u != nil {
			c.narrow(u, node.Process)
		} else {
			byNode[group] = &placeable{node: group, hosts: node.Process.Hosts}
			placeables = append(placeables, byNode[group])
		}
		placeableOf[node] = byNode[group]
	}
	return placeables, placeableOf
}

func placedWith(process *Node) *Node {
	group := process
	for above := process.Parent; above != nil && process.Process.Movable(); above = above.Parent {
		if above.App.Together {
			group = above
		}
	}
	return group
}

func (c *placementCheck) narrow(u *placeable, p *Process) {
	allowed := make(map[HostName]bool, len(p.Hosts))
	for _, host := range p.Hosts {
		allowed[host] = true
	}
	common := slices.DeleteFunc(slices.Clone(u.hosts), func(host HostName) bool { return !allowed[host] })
	if len(common) == 0 && len(u.hosts) > 0 {
		c.faults.refuse(c.declared.origin(u.node, "together"), "the movable members have no common host: %s runs on %s and those before it on %s; give them one, or remove together",
			quote(p.Name), quoteAll(p.Hosts), quoteAll(u.hosts))
	}
	u.hosts = common
}

func (c *placementCheck) separate(a, b *Node, ofA, ofB *placeable) {
	if ofA != ofB && (len(ofA.hosts) != 1 || !slices.Equal(ofA.hosts, ofB.hosts)) {
		ofA.apart, ofB.apart = append(ofA.apart, ofB), append(ofB.apart, ofA)
		ofA.pair, ofB.pair = [2]*Node{a, b}, [2]*Node{a, b}
		return
	}
	// One fault for each process is enough, where there may be one for each pair.
	if c.misplaced[a] {
		return
	}
	c.misplaced[a] = true
	if ofA == ofB {
		c.faults.refuse(c.apartOrigin(a, b), "%s and %s must be apart, but %s keeps them together; remove apart or together",
			quote(b.Name), quote(a.Name), quote(ofA.node.Name))
	} else {
		c.faults.refuse(c.apartOrigin(a, b), "%s and %s must be apart, but both can run only on %s; give one of them another host",
			quote(b.Name), quote(a.Name), quote(ofA.hosts[0]))
	}
}

// apartOrigin returns the key that keeps two processes apart.
func (c *placementCheck) apartOrigin(a, b *Node) value {
	origin := c.declared.origin(a, "apart")
	for named := b; named != nil; named = named.Parent {
		if c.declared.lineOf(origin, named.Name) != 0 {
			return origin
		}
	}
	return c.declared.origin(b, "apart")
}

// search refuses placeables for which no choice of hosts exists, such as
// three that avoid each other on two hosts. That is graph colouring, so the
// search is bounded, and what it cannot decide is accepted.
func (c *placementCheck) search(placeables []*placeable) {
	effort := placementEffort
	for _, u := range placeables {
		if u.gathered || len(u.apart) == 0 {
			continue
		}
		linked := gather(u)
		slices.SortStableFunc(linked, func(a, b *placeable) int { return cmp.Compare(len(a.hosts), len(b.hosts)) })
		if !mayFit(linked, &effort) {
			names := make([]Name, len(linked))
			for i, member := range linked {
				names[i] = member.node.Name
			}
			c.faults.refuse(c.apartOrigin(u.pair[0], u.pair[1]), "no choice of hosts keeps %s apart as asked; give them more hosts, or shorten apart", quoteAll(names))
		}
	}
}

func gather(first *placeable) []*placeable {
	first.gathered = true
	linked := []*placeable{first}
	for i := 0; i < len(linked); i++ {
		for _, other := range linked[i].apart {
			if !other.gathered {
				other.gathered = true
				linked = append(linked, other)
			}
		}
	}
	return linked
}

func mayFit(placeables []*placeable, effort *int) bool {
	if len(placeables) == 0 {
		return true
	}
	u := placeables[0]
	for _, host := range u.hosts {
		if *effort -= 1 + len(u.apart); *effort < 0 {
			return true
		}
		if slices.ContainsFunc(u.apart, func(other *placeable) bool { return other.placedOn == host }) {
			continue
		}
		if u.placedOn = host; mayFit(placeables[1:], effort) {
			return true
		}
	}
	u.placedOn = ""
	return false
}
