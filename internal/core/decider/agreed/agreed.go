// Package agreed holds what a decider knows from the log: the cluster's identity,
// the planner, and the lists of deciders and hosts that follow from its state.
//
// Until the decider has joined a cluster, every answer comes from its own file.
// From then on, every answer comes from the log.
//
// All of the decider's parts read it. Only package replica gives it a planner,
// and only the Decider calls Relist.
package agreed

import (
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Local is what one decider was started with. The others may have something else.
type Local struct {
	Name       apptree.HostName
	Store      recovery.StoreID
	File       *apptree.Definition
	FileDigest string
	// Founders are the deciders of a new cluster, in their order.
	Founders []apptree.HostName
	// Trial says that `coppice up` runs all daemons, so that no other decider exists.
	Trial bool
	// Rules are the newest rules of the planner that this decider knows.
	Rules recovery.Rules
}

// Cluster is the cluster as of the last entry applied. Callers must not change
// what its methods return.
type Cluster struct {
	local Local
	// id and planner are unset until the decider has joined.
	id      wire.ClusterID
	planner *recovery.Planner

	// The rest is as of the last Relist.
	digest                    string
	members, others, contacts []apptree.HostName
	hosts                     []apptree.HostName
	isHost                    map[apptree.HostName]bool
}

// New returns a cluster that is not joined. Its lists are empty until Relist.
func New(local Local) *Cluster { return &Cluster{local: local} }

// Adopt takes the planner's state from a store or a snapshot.
func (c *Cluster) Adopt(id wire.ClusterID, planner *recovery.Planner) { c.id, c.planner = id, planner }

// Relist brings the lists of daemons up to date, and returns those that have left them.
func (c *Cluster) Relist() (goneDeciders, goneHosts []apptree.HostName) {
	oldContacts, oldHosts := c.contacts, c.hosts
	c.digest, c.members, c.hosts = c.Definition().Digest(), c.local.Founders, c.local.File.HostOrder
	var joiners []apptree.HostName
	if c.Joined() {
		c.members, c.hosts = c.State().Members, c.planner.HostNames()
		if next := c.State().Next; next != nil {
			joiners = without(next.Joiners, c.IsMember)
		}
	}
	isSelf := func(name apptree.HostName) bool { return name == c.local.Name }
	c.others, c.contacts = without(c.members, isSelf), without(slices.Concat(c.members, joiners), isSelf)
	c.isHost = map[apptree.HostName]bool{}
	for _, name := range c.hosts {
		c.isHost[name] = true
	}
	return without(oldContacts, c.isContact), without(oldHosts, c.IsHost)
}

func without(names []apptree.HostName, drop func(apptree.HostName) bool) []apptree.HostName {
	return slices.DeleteFunc(slices.Clone(names), drop)
}

// Local returns what this decider was started with.
func (c *Cluster) Local() *Local { return &c.local }

// Self returns this decider's name.
func (c *Cluster) Self() apptree.HostName { return c.local.Name }

// Joined reports whether this decider has founded or joined a cluster.
func (c *Cluster) Joined() bool { return c.planner != nil }

// ID is empty until the cluster is joined.
func (c *Cluster) ID() wire.ClusterID { return c.id }

// Planner is nil until the cluster is joined.
func (c *Cluster) Planner() *recovery.Planner { return c.planner }

// State returns the planner's state. The cluster must be joined.
func (c *Cluster) State() *recovery.State { return c.planner.State() }

// Definition returns the definition in force, or the file's before there is one.
func (c *Cluster) Definition() *apptree.Definition {
	if c.planner == nil {
		return c.local.File
	}
	return c.planner.Definition()
}

// Digest returns that of Definition.
func (c *Cluster) Digest() string { return c.digest }

// IsOutdated reports whether an operator should replace a daemon's file. Under
// `coppice up` the file is a copy that nobody edits.
func (c *Cluster) IsOutdated(fileDigest string) bool {
	return c.Joined() && !c.local.Trial && fileDigest != c.digest
}

// Timing returns the timeouts in force.
func (c *Cluster) Timing() lease.Timing { return lease.Timing(c.Definition().Cluster.Lease) }

// Members returns all deciders in their order.
func (c *Cluster) Members() []apptree.HostName { return c.members }

// Others returns the members but this decider.
func (c *Cluster) Others() []apptree.HostName { return c.others }

// Contacts returns the other members, and the deciders that are about to join.
func (c *Cluster) Contacts() []apptree.HostName { return c.contacts }

// IsMember reports whether name is among Members.
func (c *Cluster) IsMember(name apptree.HostName) bool { return slices.Contains(c.members, name) }

func (c *Cluster) isContact(name apptree.HostName) bool { return slices.Contains(c.contacts, name) }

// Quorum returns how many members make a majority.
func (c *Cluster) Quorum() int { return aggregate.Quorum(len(c.members)) }

// Majority reports whether a majority of the members pass the test.
func (c *Cluster) Majority(test func(apptree.HostName) bool) bool {
	count := 0
	for _, name := range c.members {
		if test(name) {
			count++
		}
	}
	return count >= c.Quorum()
}

// StoreOf returns the store by which the log knows a decider, if any. The cluster must be joined.
func (c *Cluster) StoreOf(name apptree.HostName) recovery.StoreID {
	if record := c.State().Deciders[name]; record != nil {
		return record.Store
	}
	return ""
}

// Hosts returns those of the definition in force, and of the next one if there is one.
func (c *Cluster) Hosts() []apptree.HostName { return c.hosts }

// IsHost reports whether name is among Hosts.
func (c *Cluster) IsHost(name apptree.HostName) bool { return c.isHost[name] }

// Knows reports whether another daemon belongs to the cluster, or is about to.
func (c *Cluster) Knows(peer wire.Peer) bool {
	if peer.IsDecider() {
		return c.isContact(peer.Host())
	}
	return c.isHost[peer.Host()]
}

// Endpoints returns where the contacts and this decider listen.
func (c *Cluster) Endpoints() map[apptree.HostName]string {
	endpoints := map[apptree.HostName]string{}
	for _, name := range append(slices.Clone(c.contacts), c.local.Name) {
		if c.Joined() {
			endpoints[name] = c.planner.Endpoint(name)
		}
		if host := c.local.File.Hosts[name]; endpoints[name] == "" && host != nil {
			endpoints[name] = host.Endpoint()
		}
	}
	return endpoints
}
