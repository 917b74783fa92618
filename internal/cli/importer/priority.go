package importer

import (
	"cmp"
	"fmt"
	"slices"
)

const (
	defaultPriority = 999
	// maxTierSize bounds the length of `after`. More nodes of one priority are wrapped
	// in an application, which the next priority can name in their place.
	maxTierSize = 8
)

func priorityOf(values *expander, s *section, known scope) int {
	const bound = 1 << 30
	return values.integer(s.take("priority"), known, defaultPriority, -bound, bound)
}

// orderByPriority sorts nodes into tiers of equal priority, and has each tier start
// after the one before. prefix begins the names of the applications that it makes.
func orderByPriority(r *report, nodes []*node, prefix string) (sorted []*node) {
	nodes = slices.DeleteFunc(nodes, (*node).isEmpty)
	slices.SortStableFunc(nodes, func(a, b *node) int { return cmp.Compare(a.priority, b.priority) })
	var earlier []*node
	for len(nodes) > 0 {
		size := slices.IndexFunc(nodes, func(n *node) bool { return n.priority != nodes[0].priority })
		if size < 0 {
			size = len(nodes)
		}
		tier := nodes[:size:size]
		if nodes = nodes[size:]; size > maxTierSize && len(nodes) > 0 {
			tier = []*node{{place: tier[0].place, name: fmt.Sprintf("%spriority-%d", prefix, tier[0].priority), isApp: true, members: tier}}
		}
		for _, n := range tier {
			n.after = earlier
		}
		if live := running(tier); len(live) > 0 {
			earlier = live
		}
		if slices.ContainsFunc(nodes, (*node).runs) {
			noteSlowStarts(r, tier)
		}
		sorted = append(sorted, tier...)
	}
	return sorted
}

// noteSlowStarts notes the processes that hold up the next priority for longer than usual.
func noteSlowStarts(r *report, tier []*node) {
	for _, n := range flatten(tier) {
		if n.startSeconds > defaultStartSeconds && n.runs() {
			r.note(n.place, "higher priorities wait for this program's startsecs, which they did not under supervisord; to start them at once, remove their `after`")
		}
	}
}
