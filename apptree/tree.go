package apptree

import (
	"slices"
	"strings"
)

var appSection = section{keys: []string{"members", "critical", "order", "together", "needs", "after"}, named: true}

// treeBuilder reads the applications and links all nodes. Whatever the file says, the
// result is a forest of bounded depth, so that the later checks can walk it.
type treeBuilder struct {
	def      *Definition
	faults   *faults
	declared *declarations
	reader   *reader
}

func (b *treeBuilder) readApps() {
	for _, name := range b.declared.names() {
		app := b.def.Apps[name]
		if app == nil {
			continue
		}
		t := b.reader.table(b.declared.table(name), appSection)
		app.Order = OrderSequence
		optional(b.reader, t, "members", &app.Members, (*reader).nodeNames)
		optional(b.reader, t, "order", &app.Order, wordOf(OrderSequence, OrderParallel))
		optional(b.reader, t, "together", &app.Together, (*reader).boolean)
		optional(b.reader, t, "needs", &app.Needs, (*reader).nodeNames)
		optional(b.reader, t, "after", &app.After, (*reader).nodeNames)
		if t.lacks("members") {
			b.faults.refuse(t.value, `the application has no members; add members = ["name"]`)
		}
		b.reader.notEmpty(t.field("members"), "name at least one process or application")
		b.addMembers(b.def.Node(name), t)
	}
}

// addMembers makes an application the parent of its members, and marks the critical ones.
func (b *treeBuilder) addMembers(parent *Node, t table) {
	app := parent.App
	members, _ := t.field("members").items()
	listed := map[Name]bool{}
	for _, item := range members {
		name, _ := item.data.(string)
		member := b.def.Node(Name(name))
		listed[Name(name)] = true
		switch {
		case member == nil || member.Parent == parent:
		case member.Parent != nil:
			b.faults.refuse(item, "%s is already a member of %s; keep it in one application, and use needs in the other",
				quote(name), quote(member.Parent.Name))
		default:
			member.Parent = parent
			parent.Members = append(parent.Members, member)
		}
	}
	app.Critical = app.Members
	if v := t.field("critical"); v.present() {
		app.Critical = readNames(b.reader, v, criticalAmong(app.Members, listed))
	}
	for _, name := range app.Critical {
		b.def.Node(name).Critical = true
	}
	// The order within critical has no meaning.
	app.Critical = nil
	for _, member := range parent.Members {
		if member.Critical {
			app.Critical = append(app.Critical, member.Name)
		}
	}
}

func criticalAmong(members []Name, listed map[Name]bool) func(*reader, value) Name {
	return func(r *reader, v value) Name {
		name := r.nodeName(v)
		if name != "" && len(members) > 0 && !listed[name] {
			r.faults.refuse(v, "%s is not a member; add it to members, or choose among %s", quote(name), quoteAll(members))
			return ""
		}
		return name
	}
}

// build fills in Roots, Nodes and the links between nodes. After a fault it
// still leaves a tree, so that the later checks can run.
func (b *treeBuilder) build() {
	b.breakMembershipCycles()
	for _, name := range b.declared.names() {
		if node := b.def.Node(name); node.Parent == nil {
			b.def.Roots = append(b.def.Roots, node)
		}
	}
	// A subtree that is too deep becomes a further root.
	for i := 0; i < len(b.def.Roots); i++ {
		b.number(b.def.Roots[i], 1)
	}
	for _, node := range b.def.Nodes {
		b.link(node)
	}
}

func (b *treeBuilder) breakMembershipCycles() {
	visitedFrom := map[*Node]*Node{}
	for _, name := range b.declared.names() {
		start := b.def.Node(name)
		node := start
		for ; node != nil && visitedFrom[node] == nil; node = node.Parent {
			visitedFrom[node] = start
		}
		if node != nil && node.Parent != nil && visitedFrom[node] == start {
			b.failMembership(node)
			node.Parent.Members = slices.DeleteFunc(node.Parent.Members, func(m *Node) bool { return m == node })
			node.Parent = nil
		}
	}
}

func (b *treeBuilder) failMembership(node *Node) {
	chain := []string{quote(node.Name)}
	for above := node.Parent; above != node; above = above.Parent {
		chain = append(chain, quote(above.Name))
	}
	chain = append(chain, quote(node.Name))
	slices.Reverse(chain)
	b.faults.fail(b.declared.lineOf(b.declared.origin(node.Parent, "members"), node.Name),
		"membership cycle: %s; remove one of them from members", strings.Join(abridge(chain), " contains "))
}

// abridge leaves out the middle of a long chain.
func abridge(steps []string) []string {
	const ends = 10
	if len(steps) <= 2*ends+1 {
		return steps
	}
	return slices.Concat(steps[:ends], []string{"…"}, steps[len(steps)-ends:])
}

func (b *treeBuilder) number(node *Node, depth int) {
	node.Position = len(b.def.Nodes)
	b.def.Nodes = append(b.def.Nodes, node)
	if depth == maxDepth {
		node.Members = slices.DeleteFunc(node.Members, b.cutIfApp)
	}
	for _, member := range node.Members {
		b.number(member, depth+1)
	}
}

func (b *treeBuilder) cutIfApp(node *Node) bool {
	if node.App != nil {
		b.faults.refuse(b.declared.table(node.Name), "applications are nested more than %d deep; flatten the tree", maxDepth)
		node.Parent = nil
		b.def.Roots = append(b.def.Roots, node)
	}
	return node.App != nil
}

func (b *treeBuilder) link(node *Node) {
	var needs, after []Name
	if node.App != nil {
		needs, after = node.App.Needs, node.App.After
	} else {
		needs, after = node.Process.Needs, node.Process.After
	}
	for _, name := range needs {
		other := b.def.Node(name)
		node.Needs, other.NeededBy = append(node.Needs, other), append(other.NeededBy, node)
	}
	for _, name := range after {
		other := b.def.Node(name)
		node.After, other.Before = append(node.After, other), append(other.Before, node)
	}
	for i := 1; i < len(node.Members) && node.App.Order == OrderSequence; i++ {
		node.Members[i].Previous, node.Members[i-1].Next = node.Members[i-1], node.Members[i]
	}
}
