package lease

import (
	"time"

	"coppice/apptree"
)

// Grantor is a decider's end of all hosts' leases. Grants are not stored, so it
// assumes that an earlier run granted every host a lease just before this one started.
type Grantor struct {
	atStart grant
	last    map[apptree.HostName]grant
}

type grant struct{ ends, over time.Duration }

func grantAt(now time.Duration, t Timing) grant { return grant{now + t.Lease(), now + t.Outlast()} }

// NewGrantor takes the longest lease that an earlier run may have granted.
func NewGrantor(now time.Duration, longest Timing) *Grantor {
	return &Grantor{atStart: grantAt(now, longest), last: map[apptree.HostName]grant{}}
}

// Grant notes a grant, which the caller then sends.
func (g *Grantor) Grant(now time.Duration, host apptree.HostName, t Timing) {
	if next := grantAt(now, t); next.over > g.of(host).over {
		g.last[host] = next
	}
}

func (g *Grantor) of(host apptree.HostName) grant {
	if last, ok := g.last[host]; ok {
		return last
	}
	return g.atStart
}

// EndsAt returns when the host will not have renewed here for a whole lease.
func (g *Grantor) EndsAt(host apptree.HostName) time.Duration { return g.of(host).ends }

// OverAt returns when nothing can still run on this decider's grants.
func (g *Grantor) OverAt(host apptree.HostName) time.Duration { return g.of(host).over }
