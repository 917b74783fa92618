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
	// commentedOut has a process written as a comment.
	commentedOut          bool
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

// runs reports whether the node is, or contains, a process that is not commented
// out.
func (n *node) runs() bool {
	return !n.commentedOut && (!n.isApp || slices.ContainsFunc(n.members, (*node).runs))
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
