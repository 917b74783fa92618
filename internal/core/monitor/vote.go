package monitor

import (
	"fmt"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/wire"
)

// Inspection asks the shell whether this host could run some processes. Answer
// it with Inspected, within a few seconds.
type Inspection struct {
	Index     uint64
	Processes []Inspected
}

// Inspected is one process of an Inspection.
type Inspected struct {
	Spec *apptree.Process
	// Lenient says that a step before it may yet make its files.
	Lenient bool
}

// consider begins this host's vote on the next definition.
func (m *Monitor) consider(proposal *wire.Proposal) {
	if proposal == nil || proposal.Index == m.considering {
		return
	}
	m.considering = proposal.Index
	next, err := apptree.Parse("the new definition", []byte(proposal.Source))
	if err != nil {
		m.vote = wire.Vote{Index: proposal.Index, Refusal: fmt.Sprintf("its monitor cannot read the definition, and needs an upgrade: %v", err)}
		return
	}
	inspection := &Inspection{Index: proposal.Index}
	stepped := map[*apptree.Node]bool{}
	for _, name := range next.StartOrder() {
		n, old := next.Node(name), m.def.Processes[name]
		if !slices.Contains(n.Process.Hosts, m.cfg.Self) {
			continue
		}
		if old == nil || !old.RunsLike(n.Process) || !slices.Contains(old.Hosts, m.cfg.Self) {
			inspection.Processes = append(inspection.Processes, Inspected{Spec: n.Process, Lenient: followsStep(n, stepped)})
			for above := n; above != nil && n.Process.Oneshot; above = above.Parent {
				stepped[above] = true
			}
		}
	}
	m.out.Inspect = inspection
}

// followsStep reports whether n waits for a node that holds a oneshot yet to run.
func followsStep(n *apptree.Node, stepped map[*apptree.Node]bool) bool {
	for ; n != nil && len(stepped) > 0; n = n.Parent {
		if stepped[n.Parent] || slices.ContainsFunc(slices.Concat(n.Needs, n.After), func(m *apptree.Node) bool { return stepped[m] }) {
			return true
		}
	}
	return false
}

// Inspected answers an Inspection, with an empty refusal for yes.
func (m *Monitor) Inspected(now time.Duration, index uint64, refusal string) {
	m.advance(now)
	if refusal == "" && m.journal.Err() != nil {
		refusal = m.fault()
	}
	if index == m.considering {
		m.vote = wire.Vote{Index: index, Refusal: refusal}
	}
}
