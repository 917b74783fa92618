package proposal

import (
	"maps"
	"reflect"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/hosts"
	"coppice/internal/core/decider/messaging"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Vectors is DST3: every decider sends its vector, and the coordinator merges them
// with ⋆, in the deciders' order (mend 1). A vector counts only while its sender
// hears a majority.
type Vectors struct {
	cluster  *agreed.Cluster
	links    *messaging.Links
	voters   *quorum.Voters
	combined *hosts.Combined
	news     *reports.News

	received map[apptree.HostName]*wire.Vector
	lastSent *wire.Vector
}

// NewVectors has received and sent none.
func NewVectors(cluster *agreed.Cluster, links *messaging.Links, voters *quorum.Voters, combined *hosts.Combined, news *reports.News) *Vectors {
	return &Vectors{cluster: cluster, links: links, voters: voters, combined: combined, news: news, received: map[apptree.HostName]*wire.Vector{}}
}

// Receive takes an admitted decider's vector.
func (v *Vectors) Receive(from apptree.HostName, vector *wire.Vector) { v.received[from] = vector }

// Forget drops the vector of a decider that has restarted or left the cluster.
func (v *Vectors) Forget(name apptree.HostName) { delete(v.received, name) }

// SendAgain has the next Merge send this decider's vector even if it is unchanged.
func (v *Vectors) SendAgain() { v.lastSent = nil }

// Merge returns the observations to propose. Under DST3 it sends its own to the
// other deciders and merges theirs in, and tells News which hosts any of them suspects.
func (v *Vectors) Merge(own []recovery.Observation) []recovery.Observation {
	if v.cluster.Definition().Cluster.Strategy != apptree.DST3 {
		v.news.SetMergedSuspects(nil)
		v.lastSent = nil
		return own
	}
	mine := &wire.Vector{Suspected: v.combined.Suspected(), Processes: own}
	if !reflect.DeepEqual(mine, v.lastSent) {
		v.lastSent = mine
		for _, name := range v.cluster.Others() {
			v.links.Send(wire.DeciderOn(name), wire.Message{Vector: mine})
		}
	}
	said := map[apptree.Name][]recovery.Observation{}
	suspects := map[apptree.HostName]bool{}
	for _, name := range v.cluster.Members() {
		vector := v.received[name]
		if name == v.cluster.Self() {
			vector = mine
		}
		if vector == nil || !v.voters.HearsMajority(v.voters.ViewOf(name)) {
			continue
		}
		for _, host := range vector.Suspected {
			suspects[host] = true // under ⋆, crashed beats everything
		}
		for _, o := range vector.Processes {
			if v.cluster.Planner().IsNews(o) {
				said[o.Name] = append(said[o.Name], o)
			}
		}
	}
	v.news.SetMergedSuspects(suspects)

	var merged []recovery.Observation
	for _, name := range slices.Sorted(maps.Keys(said)) {
		merged = append(merged, mergeObservations(said[name]))
	}
	return merged
}

// mergeObservations returns one that has the merged state, and prefers one that says Gone.
func mergeObservations(said []recovery.Observation) recovery.Observation {
	views := make([]aggregate.View, len(said))
	for i, o := range said {
		views[i] = aggregate.View{State: o.State, Incarnation: o.Incarnation}
	}
	state := aggregate.Merge(views).State
	chosen := said[0]
	for _, o := range said {
		if o.State == state && (chosen.State != state || o.Gone) {
			chosen = o
		}
	}
	return chosen
}
