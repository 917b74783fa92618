package decider

import (
	"maps"
	"reflect"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// The strategies differ in whose vector is proposed. Under all three it counts
// only once FS-Cons has decided it (mend 10).

// mayPropose reports whether it is this decider's turn.
func (d *Decider) mayPropose() bool {
	if !d.hearsMajority(d.current) {
		return true
	}
	coordinator, strategy := d.coordinator(), d.Definition().Cluster.Strategy
	// Under DST2 everybody proposes its vector. To save rounds, the others do so
	// only when the coordinator's has not made theirs needless within a lease.
	patience := d.Timing().Lease()
	if strategy != apptree.DST2 {
		patience *= 4
	}
	switch {
	case coordinator == "":
		return false
	case coordinator == d.cfg.Self || d.wantedSince != 0 && d.now-d.wantedSince >= patience:
		return true
	}
	return !d.able(coordinator) && d.successor(coordinator) == d.cfg.Self
}

// coordinator returns the decider whose vector enters the history matrix, if any.
func (d *Decider) coordinator() apptree.HostName {
	if d.Definition().Cluster.Strategy != apptree.DST1 {
		return apptree.HostName(d.log.Coordinator())
	}
	// DST1's second exchange: the one that a majority names.
	for _, candidate := range d.members {
		if d.countMembers(func(name apptree.HostName) bool {
			view := d.viewOf(name)
			return view != nil && view.Names == candidate
		}) >= d.quorum() {
			return candidate
		}
	}
	return ""
}

// lowestDecider is DST1's first exchange.
func (d *Decider) lowestDecider(view *wire.View) apptree.HostName {
	for _, name := range d.members {
		if view.Deciders[name] == aggregate.Up && (name == d.cfg.Self || d.able(name)) {
			return name
		}
	}
	return ""
}

// able reports whether a decider can get entries decided, as far as this one
// can tell. It looks past a broken link, so that one does not move the coordinator.
func (d *Decider) able(name apptree.HostName) bool {
	view := d.viewOf(name)
	return d.deciderState(name) == aggregate.Up && (view == nil || d.hearsMajority(view) && !d.laggard(name))
}

// successor is the next able decider, as the rounds of FS-Cons rotate.
func (d *Decider) successor(of apptree.HostName) apptree.HostName {
	at := slices.Index(d.members, of)
	for i := 1; i < len(d.members); i++ {
		if name := d.members[(at+i)%len(d.members)]; d.able(name) {
			return name
		}
	}
	return d.cfg.Self
}

// mergeVectors is DST3: every decider sends its vector, and the coordinator
// merges them with ⋆, in decider order (mend 1).
func (d *Decider) mergeVectors(own []recovery.Observation) []recovery.Observation {
	mine := &wire.Vector{Suspected: slices.Sorted(maps.Keys(d.suspected)), Processes: own}
	if !reflect.DeepEqual(mine, d.toldVector) {
		d.toldVector = mine
		for _, name := range d.others() {
			d.send(wire.DeciderOn(name), wire.Message{Vector: mine})
		}
	}
	said := map[apptree.Name][]recovery.Observation{}
	suspects := map[apptree.HostName]bool{}
	for _, name := range d.members {
		vector := d.vectors[name]
		if name == d.cfg.Self {
			vector = mine
		}
		if vector == nil || !d.hearsMajority(d.viewOf(name)) {
			continue
		}
		for _, host := range vector.Suspected {
			suspects[host] = true // crashed beats everything
		}
		for _, o := range vector.Processes {
			if d.planner.IsNews(o) {
				said[o.Name] = append(said[o.Name], o)
			}
		}
	}
	for _, hosts := range []map[apptree.HostName]bool{suspects, d.mergedSuspects} {
		for host := range hosts {
			d.hostNews[host] = true
		}
	}
	d.mergedSuspects = suspects

	var merged []recovery.Observation
	for _, name := range slices.Sorted(maps.Keys(said)) {
		merged = append(merged, mergeObservations(said[name]))
	}
	return merged
}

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
