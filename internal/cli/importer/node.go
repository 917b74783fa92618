package importer

import (
	"slices"
)

// node is a process or an application of the definition that is being made. group is
// the supervisord group of a process, which helps to make its name distinct.
type node struct {
	place
	name, group string
	isApp       bool
	// manual says that a process does not start by itself.
	manual bool
	// startSeconds is how long a process takes to count as up.
	startSeconds          int
	priority              int
	fields                []field
	members, after, needs []*node
}

// field is a key and its value, both already written as TOML.
type field struct {
	place
	key, value string
}

func (n *node) set(at place, key, value string) { n.fields = append(n.fields, field{at, key, value}) }

// runs reports whether the node is, or contains, a process that starts by itself.
func (n *node) runs() bool {
	return !n.manual && (!n.isApp || slices.ContainsFunc(n.members, (*node).runs))
}

func running(nodes []*node) []*node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return !n.runs() })
}

func flatten(nodes []*node) (all []*node) {
	for _, n := range nodes {
		all = append(append(all, n), flatten(n.members)...)
	}
	return all
}

// isEmpty reports whether the node is an application that has no member, as no definition may.
func (n *node) isEmpty() bool { return n.isApp && len(n.members) == 0 }
