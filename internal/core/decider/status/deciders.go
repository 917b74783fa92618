package status

import (
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/hosts"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/wire"
)

// Deciders writes the sections on deciders and on broken links.
type Deciders struct {
	Cluster  *agreed.Cluster
	Peers    *quorum.Peers
	Voters   *quorum.Voters
	Combined *hosts.Combined
}

func (d Deciders) add(s *api.Status, own *wire.View, wall int64) {
	for _, name := range d.Cluster.Members() {
		decider := api.Decider{Name: name, State: d.Voters.State(name)}
		view := d.Peers.LastView(name)
		if name == d.Cluster.Self() {
			view = own
		}
		decider.Reason = d.reason(name, decider.State, view)
		if view != nil && decider.State != aggregate.Crashed {
			decider.PID, decider.Version, decider.Store = view.PID, view.Release, view.Store
			decider.KeysExpire = warnOfDaemon(s, wire.DeciderOn(name), view.Trouble, view.KeysExpire, wall)
		}
		s.Deciders = append(s.Deciders, decider)
		if d.Cluster.Joined() && d.Voters.ViewOf(name) != nil {
			d.addBrokenLinks(s, name)
		}
	}
}

// reason ignores the last view of a decider that only the others hear, since that may be stale.
func (d Deciders) reason(name apptree.HostName, state aggregate.State, view *wire.View) string {
	other := name != d.Cluster.Self()
	unheard := other && d.Peers.HeardView(name) == nil
	switch {
	case state == aggregate.Crashed:
		return "it is not heard"
	case unheard && state == aggregate.Untrusted:
		return fmt.Sprintf("it is not heard here, and the others say that it casts no vote; `coppice status` on %s says why", name)
	case unheard:
		return "it is not heard here"
	case other && !d.Peers.Admitted(name):
		return d.Peers.WhyNotAdmitted(name)
	case view.Abstains == "" && view.Slow:
		return "its disk is slow"
	}
	return view.Abstains
}

// addBrokenLinks names the daemons that one decider suspects while others hear them.
func (d Deciders) addBrokenLinks(s *api.Status, from apptree.HostName) {
	view := d.Voters.ViewOf(from)
	add := func(to apptree.HostName) {
		if link := (api.Link{From: from, To: to}); !slices.Contains(s.BrokenLinks, link) {
			s.BrokenLinks = append(s.BrokenLinks, link)
		}
	}
	for _, to := range d.Cluster.Members() {
		if state := d.Voters.State(to); view.Deciders[to] == aggregate.Crashed && (state == aggregate.Up || state == aggregate.Untrusted) {
			add(to)
		}
	}
	for _, to := range d.Cluster.Definition().HostOrder {
		if view.Hosts[to] == aggregate.Crashed && d.Combined.State(to) == aggregate.Up {
			add(to)
		}
	}
}

func (d Deciders) withOutdatedFile() (peers []string) {
	for _, name := range d.Cluster.Members() {
		if view := d.Voters.ViewOf(name); view != nil && d.Cluster.IsOutdated(view.FileDigest) {
			peers = append(peers, string(wire.DeciderOn(name)))
		}
	}
	return peers
}

// withOlderRules names the deciders that keep this release's rules from being switched on.
func (d Deciders) withOlderRules() (names []string) {
	own := d.Cluster.Local().Rules
	if !d.Cluster.Joined() || d.Cluster.Planner().Rules() >= own {
		return nil
	}
	for _, name := range d.Cluster.Contacts() {
		if d.Peers.RulesOf(name) < own {
			names = append(names, string(name))
		}
	}
	return names
}
