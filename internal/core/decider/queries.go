package decider

import (
	"sort"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/commands"
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// maxEventsPerAnswer bounds one answer; the caller asks again for the rest.
const maxEventsPerAnswer = 1000

// Definition returns the definition in force, or the file's before there is one.
func (d *Decider) Definition() *apptree.Definition { return d.cluster.Definition() }

// Planner returns the planner for reading, or nil before the cluster is founded.
func (d *Decider) Planner() *recovery.Planner { return d.cluster.Planner() }

// Timing returns the timeouts in force.
func (d *Decider) Timing() lease.Timing { return d.cluster.Timing() }

// Members returns all deciders in their order. The caller must not change it.
func (d *Decider) Members() []apptree.HostName { return d.cluster.Members() }

// Endpoints returns the deciders to keep connected to, this one among them.
func (d *Decider) Endpoints() map[apptree.HostName]string { return d.cluster.Endpoints() }

// Knows reports whether a daemon belongs to the cluster, or is about to.
func (d *Decider) Knows(peer wire.Peer) bool { return d.cluster.Knows(peer) }

// Quorum reports whether this decider is part of a voting majority, or why not.
func (d *Decider) Quorum() (ok bool, why string) {
	if d.voters.HasQuorum() {
		return true, ""
	}
	return false, d.voters.WhyNoQuorum()
}

// Status describes the cluster, or one application or process and all hosts.
// Call it after a Step.
func (d *Decider) Status(name apptree.Name) api.Response {
	return d.status.Status(name, d.ownView(), d.wall)
}

// Backlog returns how many outputs of the log and commands wait, and the most that may.
func (d *Decider) Backlog() (waiting, bound int) {
	// Messages are dropped from MaxWaiting on, but each link that comes up may add an output.
	return d.log.Waiting() + d.commands.Len(), 2*replica.MaxWaiting + commands.MaxPending
}

// Index returns that of the last entry applied.
func (d *Decider) Index() uint64 {
	if !d.cluster.Joined() {
		return 0
	}
	return d.cluster.State().Index
}

// LastEvent returns the sequence number of the newest event.
func (d *Decider) LastEvent() uint64 {
	if !d.cluster.Joined() {
		return 0
	}
	return d.cluster.State().LastEvent
}

// Events returns those that are kept and come after the sequence number.
func (d *Decider) Events(after uint64) (events []api.Event) {
	if !d.cluster.Joined() {
		return nil
	}
	kept := d.cluster.State().Events
	kept = kept[sort.Search(len(kept), func(i int) bool { return kept[i].Seq > after }):]
	for _, event := range kept[:min(len(kept), maxEventsPerAnswer)] {
		events = append(events, api.EventOf(event))
	}
	return events
}
