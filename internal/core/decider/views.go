package decider

import (
	"maps"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
)

// views is the part of a decider that knows who hears whom.
type views struct {
	// heard holds the other deciders' views, and told this one's as last sent.
	heard map[apptree.HostName]*wire.View
	told  *wire.View
	boots map[apptree.HostName]link.Boot
	// stranger is the last decider that called without being known, at strangerAt.
	stranger   apptree.HostName
	strangerAt time.Duration
	// greeted holds the deciders that have a Welcome in their link's present stream.
	greeted map[apptree.HostName]bool
	// unserved holds the deciders that may have missed messages.
	unserved map[apptree.HostName]bool
	// forgotten holds the peers whose links are to end with this Step.
	forgotten []wire.Peer
	// unheard is this decider's own opinion of the monitors that are not up. It
	// is replaced, never changed, since it goes into messages.
	unheard map[apptree.HostName]aggregate.State

	// combined is the deciders' joint view of each host, unless stale.
	combined map[apptree.HostName]aggregate.State
	// suspected holds the hosts for which that is Crashed.
	suspected map[apptree.HostName]bool
	stale     bool
}

func newViews() views {
	return views{
		heard: map[apptree.HostName]*wire.View{}, greeted: map[apptree.HostName]bool{},
		boots: map[apptree.HostName]link.Boot{}, unserved: map[apptree.HostName]bool{},
		unheard:  map[apptree.HostName]aggregate.State{},
		combined: map[apptree.HostName]aggregate.State{}, suspected: map[apptree.HostName]bool{},
	}
}

func (d *Decider) deciderConnected(name apptree.HostName, boot link.Boot) {
	if d.boots[name] != boot {
		// It may have come back on another store.
		d.boots[name], d.stale = boot, true
		delete(d.heard, name)
		delete(d.vectors, name)
	}
	d.links.Hint(wire.DeciderOn(name), wire.Message{Lamport: d.lamport})
}

func (d *Decider) forgetDecider(name apptree.HostName) {
	d.peers.Forget(name)
	d.forgotten = append(d.forgotten, wire.DeciderOn(name))
	delete(d.boots, name)
	delete(d.greeted, name)
	delete(d.heard, name)
	delete(d.vectors, name)
}

func (d *Decider) heardView(from apptree.HostName, view *wire.View) {
	d.heard[from], d.stale = view, true
}

func (d *Decider) noteSuspicions() {
	for _, name := range d.peers.Changed() {
		d.stale = true
		if d.peers.State(name) == aggregate.Crashed {
			d.note("suspects decider %s", name)
		}
	}
	if changed := d.hosts.Changed(); len(changed) > 0 {
		d.unheard, d.stale = maps.Clone(d.unheard), true
		for _, name := range changed {
			d.setUnheard(name)
		}
	}
	if d.journal.Err() == nil {
		d.warn("abstains", d.abstains())
	}
}

func (d *Decider) noteHostSuspicion(name apptree.HostName) {
	if state, listed := d.unheard[name]; !listed && d.hosts.State(name) != aggregate.Up || listed && state != d.hosts.State(name) {
		d.unheard = maps.Clone(d.unheard)
		d.setUnheard(name)
	}
}

func (d *Decider) setUnheard(name apptree.HostName) {
	if state := d.hosts.State(name); state == aggregate.Up {
		delete(d.unheard, name)
	} else {
		d.unheard[name] = state
	}
}

// opinion is this decider's own, direct opinion of a decider.
func (d *Decider) opinion(name apptree.HostName) aggregate.State {
	if name == d.cfg.Self {
		if d.abstains() != "" {
			return aggregate.Untrusted
		}
		return aggregate.Up
	}
	switch view := d.heard[name]; {
	case d.peers.State(name) != aggregate.Up:
		return d.peers.State(name)
	case view == nil, view.Cluster == "" && d.log != nil && view.Store == d.recordedStore(name):
		return aggregate.Unknown
	case view.Abstains != "" || !d.admitted(name):
		return aggregate.Untrusted
	}
	return aggregate.Up
}

// absent is the suspicion that FS-Cons is told of. The log itself knows who is
// on probation, and must hear those to end its own.
func (d *Decider) absent(name apptree.HostName) bool {
	view := d.heard[name]
	switch {
	case d.peers.State(name) != aggregate.Up:
		return d.peers.State(name) == aggregate.Crashed
	case view == nil:
		return false
	case !d.admitted(name):
		return view.Cluster != "" || view.Store != d.recordedStore(name)
	}
	return view.Failing || d.laggard(name)
}

// laggard reports whether a decider's disk is slow while a majority's is not.
func (d *Decider) laggard(name apptree.HostName) bool {
	if view := d.viewOf(name); view == nil || !view.Slow {
		return false
	}
	return d.countMembers(func(name apptree.HostName) bool {
		return d.opinion(name) == aggregate.Up && !d.viewOf(name).Slow
	}) >= d.quorum()
}

func (d *Decider) countMembers(test func(apptree.HostName) bool) (count int) {
	for _, name := range d.members {
		if test(name) {
			count++
		}
	}
	return count
}

// hearsMajority reports whether a view counts a majority of voting deciders.
func (d *Decider) hearsMajority(view *wire.View) bool {
	return view != nil && d.countMembers(func(name apptree.HostName) bool { return view.Deciders[name] == aggregate.Up }) >= d.quorum()
}

// viewOf returns a decider's view, unless it is suspected: then its row is unknown.
func (d *Decider) viewOf(name apptree.HostName) *wire.View {
	if name == d.cfg.Self {
		return d.current
	}
	if d.peers.State(name) == aggregate.Up && d.admitted(name) {
		return d.heard[name]
	}
	return nil
}

func (d *Decider) ownView() *wire.View {
	view := &wire.View{
		DeciderInfo: wire.DeciderInfo{
			Store: d.cfg.Store, Cluster: d.cluster, FileDigest: d.digest, PID: d.cfg.PID, Release: d.cfg.Release, Abstains: d.abstains(),
			Failing: d.journal.Err() != nil, Slow: d.journal.Waited(d.now) > d.Timing().Lease()/2, Settled: d.settled, KeysExpire: d.keysExpire,
			Trouble: d.trouble, Rules: d.ownRules(),
		},
		Deciders: make(map[apptree.HostName]aggregate.State, len(d.members)), Hosts: d.unheard, Leases: d.announcements,
	}
	for _, name := range d.members {
		view.Deciders[name] = d.opinion(name)
	}
	if d.Definition().Cluster.Strategy == apptree.DST1 && d.hearsMajority(view) {
		view.Names = d.lowestDecider(view)
	}
	return view
}

// deciderState looks past a broken link, through the deciders that are heard.
func (d *Decider) deciderState(name apptree.HostName) aggregate.State {
	own := d.opinion(name)
	if own == aggregate.Up || own == aggregate.Untrusted {
		return own
	}
	for _, other := range d.others() {
		if view := d.viewOf(other); view != nil {
			if state := view.Deciders[name]; state == aggregate.Up || state == aggregate.Untrusted {
				return state
			}
		}
	}
	return own
}

// combine works out the joint view of each host: first each decider's, with
// indirect detection, and then all of those under the cluster's operator.
func (d *Decider) combine() {
	d.current = d.ownView()
	if !d.stale {
		return
	}
	d.stale = false
	trusts := map[apptree.HostName][]apptree.HostName{}
	for _, name := range d.members {
		if view := d.viewOf(name); view != nil {
			trusts[name] = slices.DeleteFunc(slices.Clone(d.members), func(other apptree.HostName) bool {
				return d.viewOf(other) == nil || view.Deciders[other] == aggregate.Crashed || view.Deciders[other] == aggregate.Unknown
			})
		}
	}
	// chains holds, for each decider that is heard, its view and then those that it can reach.
	chains := make([][]*wire.View, len(d.members))
	for i, name := range d.members {
		if own := d.viewOf(name); own != nil {
			chains[i] = []*wire.View{own}
			for other := range aggregate.Reachable(name, trusts) {
				chains[i] = append(chains[i], d.viewOf(other))
			}
		}
	}
	opinions := make([]aggregate.State, len(d.members))
	for _, host := range d.hostNames {
		for i, chain := range chains {
			opinions[i] = indirectOpinion(chain, host)
		}
		state := d.Definition().Cluster.Combine.Combine(opinions)
		if state == aggregate.Up && !slices.Contains(opinions, aggregate.Up) {
			state = aggregate.Unknown // too few accuse it, but nobody has seen it
		}
		d.setCombined(host, state)
	}
}

func indirectOpinion(chain []*wire.View, host apptree.HostName) aggregate.State {
	if len(chain) == 0 {
		return aggregate.Unknown
	}
	for _, view := range chain {
		if _, unheard := view.Hosts[host]; !unheard {
			return aggregate.Up
		}
	}
	return chain[0].Hosts[host]
}

func (d *Decider) setCombined(host apptree.HostName, state aggregate.State) {
	if d.combined[host] == state {
		return
	}
	d.combined[host], d.troubledAt[host] = state, d.now
	if state == aggregate.Crashed {
		d.suspected[host] = true
	} else {
		delete(d.suspected, host)
	}
	d.hostChanged(host)
}
