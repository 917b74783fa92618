package sim

import (
	"slices"

	"coppice/apptree"
	"coppice/recovery"
)

// commitChecker requires that a new definition comes into force only on the hosts' votes.
type commitChecker struct {
	checker
	agreed map[vote]bool
}

type vote struct {
	index uint64
	host  apptree.HostName
}

func (c *commitChecker) sawAgreement(index uint64, host apptree.HostName) {
	c.agreed[vote{index, host}] = true
}

// checkCommit is all or none: a definition goes ahead only if each host that
// would run something new has said that it can.
func (c *commitChecker) checkCommit(ballot *recovery.Ballot) {
	next := c.log.planner.NextDefinition()
	if ballot == nil || ballot.Refusal != "" || next == nil {
		return
	}
	for _, n := range next.Nodes {
		old := c.log.planner.Definition().Processes[n.Name]
		for i := 0; n.Process != nil && i < len(n.Process.Hosts); i++ {
			if host := n.Process.Hosts[i]; (old == nil || !slices.Equal(old.Command, n.Process.Command)) && !c.agreed[vote{ballot.Index, host}] {
				c.fail("the definition is committed though %s has not agreed to run %s", host, n.Name)
			}
		}
	}
}
