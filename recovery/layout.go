package recovery

import (
	"fmt"
	"slices"

	"coppice/apptree"
)

// component is a set of top-level trees that needs, after or apart connect. Nothing
// in one component affects another, so an entry costs only as much as the components
// that it touches.
type component struct {
	number int
	// nodes are in the definition's order, each application before its members.
	nodes []*apptree.Node
}

// layout is the definition in force with its indexes. It depends on the definition
// alone, and so never changes between two calls of reset. Callers must not change
// what its methods return.
type layout struct {
	def *apptree.Definition
	all []*component
	// componentAt and slots are indexed by Node.Position.
	componentAt []*component
	slots       []int
	groups      map[*apptree.Node][]*apptree.Node

	runnable, movable, observed map[apptree.HostName][]*apptree.Node
}

// reset makes l the layout of def. It works in place, since the other parts point to l.
func (l *layout) reset(def *apptree.Definition) {
	*l = layout{
		def:         def,
		componentAt: make([]*component, len(def.Nodes)),
		slots:       make([]int, len(def.Nodes)),
		groups:      togetherGroups(def),
		runnable:    map[apptree.HostName][]*apptree.Node{},
		movable:     map[apptree.HostName][]*apptree.Node{},
		observed:    map[apptree.HostName][]*apptree.Node{},
	}
	l.findComponents()
	for _, n := range def.Nodes {
		if n.Process == nil {
			continue
		}
		for _, host := range n.Process.Hosts {
			l.runnable[host] = append(l.runnable[host], n)
			if n.Process.Movable() {
				l.movable[host] = append(l.movable[host], n)
			}
		}
		for _, host := range observers(n.Process) {
			l.observed[host] = append(l.observed[host], n)
		}
	}
}

func (l *layout) findComponents() {
	for _, root := range l.def.Roots {
		if l.componentOf(root) != nil {
			continue
		}
		found := &component{number: len(l.all)}
		l.all = append(l.all, found)
		for todo := []*apptree.Node{root}; len(todo) > 0; {
			n := todo[len(todo)-1]
			todo = todo[:len(todo)-1]
			if n == nil || l.componentOf(n) != nil {
				continue
			}
			l.componentAt[n.Position] = found
			todo = append(todo, n.Parent)
			for _, joined := range [][]*apptree.Node{n.Members, n.Needs, n.NeededBy, n.After, n.Before} {
				todo = append(todo, joined...)
			}
			if n.Process != nil {
				for _, name := range n.Process.Apart {
					todo = append(todo, l.node(name))
				}
			}
		}
	}
	for _, n := range l.def.Nodes {
		component := l.componentOf(n)
		l.slots[n.Position] = len(component.nodes)
		component.nodes = append(component.nodes, n)
	}
}

// definition is nil only while New installs the first one.
func (l *layout) definition() *apptree.Definition { return l.def }

func (l *layout) nodes() []*apptree.Node { return l.def.Nodes }

func (l *layout) node(name apptree.Name) *apptree.Node { return l.def.Node(name) }

// hostSpec is nil for a host that only the next definition has.
func (l *layout) hostSpec(name apptree.HostName) *apptree.Host { return l.def.Hosts[name] }

func (l *layout) components() []*component { return l.all }

func (l *layout) componentOf(n *apptree.Node) *component { return l.componentAt[n.Position] }

// slot returns the index of n among the nodes of its component.
func (l *layout) slot(n *apptree.Node) int { return l.slots[n.Position] }

// group returns the processes that must share a host with n, itself included.
func (l *layout) group(n *apptree.Node) []*apptree.Node {
	if group := l.groups[n]; group != nil {
		return group
	}
	return slices.Clip(l.def.Nodes[n.Position : n.Position+1])
}

// runnableOn lists the processes that the definition allows on a host.
func (l *layout) runnableOn(host apptree.HostName) []*apptree.Node { return l.runnable[host] }

// movableOn lists those of them that run under a lease.
func (l *layout) movableOn(host apptree.HostName) []*apptree.Node { return l.movable[host] }

// observedFrom lists the processes that a host checks, wherever they run.
func (l *layout) observedFrom(host apptree.HostName) []*apptree.Node { return l.observed[host] }

func (l *layout) takesMovable(host apptree.HostName) bool { return len(l.movable[host]) > 0 }

func (l *layout) hasWork(host apptree.HostName) bool {
	return len(l.runnable[host])+len(l.observed[host]) > 0
}

func (l *layout) needsMonitor(name apptree.HostName, host *Host) bool {
	mayGoWithout := len(l.runnable[name]) == 0 && slices.Contains(l.def.Cluster.Deciders, name) && !host.hadMonitor()
	return l.hasWork(name) && !mayGoWithout
}

// lookup finds a node by a name that an operator typed.
func (l *layout) lookup(name apptree.Name) (*apptree.Node, error) {
	if n := l.node(name); n != nil {
		return n, nil
	}
	if nearest, ok := l.def.Nearest(string(name)); ok {
		return nil, fmt.Errorf("there is no application or process %q; did you mean %q?", name, nearest)
	}
	return nil, fmt.Errorf("there is no application or process %q; `coppice status` lists them", name)
}

// checkHost refuses a host's name that an operator mistyped.
func (l *layout) checkHost(name apptree.HostName) error {
	if l.hostSpec(name) != nil {
		return nil
	}
	if nearest, ok := l.def.NearestHost(string(name)); ok {
		return fmt.Errorf("there is no host %q; did you mean %q?", name, nearest)
	}
	return fmt.Errorf("there is no host %q; `coppice status` lists them", name)
}

// observers lists, in order, the hosts that run a check of the process.
func observers(spec *apptree.Process) (hosts []apptree.HostName) {
	for _, check := range spec.Checks {
		hosts = append(hosts, check.Observers...)
	}
	slices.Sort(hosts)
	return slices.Compact(hosts)
}

// togetherGroups maps each movable process below a `together` application to all the
// processes that must share its host.
func togetherGroups(def *apptree.Definition) map[*apptree.Node][]*apptree.Node {
	groups := map[*apptree.Node][]*apptree.Node{}
	for _, n := range def.Nodes {
		if n.App == nil || !n.App.Together {
			continue
		}
		var group []*apptree.Node
		for member := range n.Processes() {
			// An outer application came first, and its group is the larger one.
			if member.Process.Movable() && groups[member] == nil {
				group = append(group, member)
			}
		}
		for _, member := range group {
			groups[member] = group
		}
	}
	return groups
}
