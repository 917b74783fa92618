package hosts

import (
	"maps"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/wire"
)

// Combined is the deciders' joint opinion of each host. Working it out takes a
// pass over all hosts, so that is done only after Invalidate.
type Combined struct {
	cluster *agreed.Cluster
	voters  *quorum.Voters
	states  map[apptree.HostName]aggregate.State
	// suspected holds the hosts whose state is Crashed.
	suspected map[apptree.HostName]bool
	stale     bool
}

// NewCombined has every host Unknown.
func NewCombined(cluster *agreed.Cluster, voters *quorum.Voters) *Combined {
	return &Combined{
		cluster: cluster, voters: voters,
		states: map[apptree.HostName]aggregate.State{}, suspected: map[apptree.HostName]bool{},
	}
}

// Invalidate says that a view has changed, or whose views count.
func (c *Combined) Invalidate() { c.stale = true }

// Forget drops a host that has left the cluster.
func (c *Combined) Forget(host apptree.HostName) {
	delete(c.states, host)
	delete(c.suspected, host)
}

// State returns the joint opinion as of the last Update.
func (c *Combined) State(host apptree.HostName) aggregate.State { return c.states[host] }

// Suspected returns, sorted, the hosts whose State is Crashed.
func (c *Combined) Suspected() []apptree.HostName { return slices.Sorted(maps.Keys(c.suspected)) }

// Update works out each decider's opinion, with indirect detection, and combines
// those under the cluster's operator. It returns the hosts whose State has changed.
func (c *Combined) Update() (changed []apptree.HostName) {
	if !c.stale {
		return nil
	}
	c.stale = false
	reach := c.viewsInReach()
	opinions := make([]aggregate.State, len(reach))
	for _, host := range c.cluster.Hosts() {
		for i, views := range reach {
			opinions[i] = indirectOpinion(views, host)
		}
		state := c.cluster.Definition().Cluster.Combine.Combine(opinions)
		if state == aggregate.Up && !slices.Contains(opinions, aggregate.Up) {
			state = aggregate.Unknown // too few suspect it, but nobody has heard it
		}
		if state == c.states[host] {
			continue
		}
		c.states[host], changed = state, append(changed, host)
		if state == aggregate.Crashed {
			c.suspected[host] = true
		} else {
			delete(c.suspected, host)
		}
	}
	return changed
}

// viewsInReach returns for each member its own view, and then those of the
// deciders that it can reach. A member whose view does not count has none.
func (c *Combined) viewsInReach() [][]*wire.View {
	members := c.cluster.Members()
	trusts := map[apptree.HostName][]apptree.HostName{}
	for _, name := range members {
		if view := c.voters.ViewOf(name); view != nil {
			trusts[name] = slices.DeleteFunc(slices.Clone(members), func(other apptree.HostName) bool {
				return c.voters.ViewOf(other) == nil || view.Deciders[other] == aggregate.Crashed || view.Deciders[other] == aggregate.Unknown
			})
		}
	}
	reach := make([][]*wire.View, len(members))
	for i, name := range members {
		if own := c.voters.ViewOf(name); own != nil {
			reach[i] = []*wire.View{own}
			for other := range aggregate.Reachable(name, trusts) {
				reach[i] = append(reach[i], c.voters.ViewOf(other))
			}
		}
	}
	return reach
}

// indirectOpinion is Up if any of the views hears the host, and else that of the first.
func indirectOpinion(views []*wire.View, host apptree.HostName) aggregate.State {
	if len(views) == 0 {
		return aggregate.Unknown
	}
	for _, view := range views {
		if _, unheard := view.Hosts[host]; !unheard {
			return aggregate.Up
		}
	}
	return views[0].Hosts[host]
}

// SuspectedBy returns the members that do not hear a host themselves.
func (c *Combined) SuspectedBy(host apptree.HostName) (names []string) {
	for _, member := range c.cluster.Members() {
		if view := c.voters.ViewOf(member); view != nil && view.Hosts[host] == aggregate.Crashed {
			names = append(names, string(member))
		}
	}
	return names
}
