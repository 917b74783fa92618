package monitor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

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
	// Lenient says that a oneshot which runs before it may yet make its files.
	Lenient bool
	// Provided says that its files may come with a resource that starts before it, such as
	// a mount. A host where that does not run now cannot be expected to have them.
	Provided bool
}

// voter casts this host's vote on a proposed definition. It has each proposal
// inspected once, and takes an answer only for the newest.
type voter struct {
	self apptree.HostName
	// considering is the index of the newest proposal.
	considering uint64
	// inspection waits for the next Step.
	inspection *Inspection
	vote       wire.Vote
}

// consider begins the vote. Only the processes that would be new to this host, or
// would run differently than under the present definition, are inspected.
func (v *voter) consider(proposal *wire.Proposal, present *apptree.Definition) {
	if proposal == nil || proposal.Index == v.considering {
		return
	}
	v.considering = proposal.Index
	next, err := apptree.Parse("the new definition", []byte(proposal.Source))
	if err != nil {
		v.vote = wire.Vote{Index: proposal.Index, Refusal: fmt.Sprintf("its monitor cannot read the definition, and needs an upgrade: %v", err)}
		return
	}
	inspection := &Inspection{Index: proposal.Index}
	holdsOneshot, holdsProvider := map[*apptree.Node]bool{}, map[*apptree.Node]bool{}
	for _, name := range next.StartOrder() {
		n, old := next.Node(name), present.Processes[name]
		here, provided := slices.Contains(n.Process.Hosts, v.self), followsAny(n, holdsProvider)
		if provided || here && n.Process.MayProvideFiles() {
			markWithApps(n, holdsProvider)
		}
		if !here {
			continue
		}
		if old == nil || !old.RunsLike(n.Process) || !slices.Contains(old.Hosts, v.self) {
			inspection.Processes = append(inspection.Processes, Inspected{Spec: n.Process, Lenient: followsAny(n, holdsOneshot), Provided: provided})
			if n.Process.Oneshot {
				markWithApps(n, holdsOneshot)
			}
		}
	}
	v.inspection = inspection
}

func markWithApps(n *apptree.Node, marked map[*apptree.Node]bool) {
	for ; n != nil; n = n.Parent {
		marked[n] = true
	}
}

// followsAny reports whether n waits for a marked node. Nodes are marked in their start order.
func followsAny(n *apptree.Node, marked map[*apptree.Node]bool) bool {
	for ; n != nil && len(marked) > 0; n = n.Parent {
		if marked[n.Parent] || slices.ContainsFunc(slices.Concat(n.Needs, n.After), func(m *apptree.Node) bool { return marked[m] }) {
			return true
		}
	}
	return false
}

func (v *voter) takeInspection() *Inspection {
	inspection := v.inspection
	v.inspection = nil
	return inspection
}

// inspected casts the vote. A host that cannot write its store could start nothing, and so refuses.
func (v *voter) inspected(index uint64, refusal, storeError string, warnings ...string) {
	if index == v.considering {
		v.vote = wire.Vote{Index: index, Refusal: cmp.Or(refusal, storeError), Warnings: strings.Join(warnings, "\n")}
	}
}

func (v *voter) lastVote() wire.Vote { return v.vote }
