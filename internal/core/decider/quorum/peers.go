package quorum

import (
	"cmp"
	"fmt"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Peers holds what this decider has heard from the others directly. It keeps a
// view only from a decider's present run, since the next may have another store.
type Peers struct {
	clock     *steptime.Clock
	cluster   *agreed.Cluster
	suspicion *detector.Suspicion[apptree.HostName]
	views     map[apptree.HostName]*wire.View
	boots     map[apptree.HostName]link.Boot
}

// NewPeers watches nobody until Redefined.
func NewPeers(clock *steptime.Clock, cluster *agreed.Cluster) *Peers {
	return &Peers{
		clock: clock, cluster: cluster, suspicion: detector.NewSuspicion[apptree.HostName](cluster.Timing().DeciderTimeouts()),
		views: map[apptree.HostName]*wire.View{}, boots: map[apptree.HostName]link.Boot{},
	}
}

// Redefined takes the cluster's timeouts, and watches all its contacts.
func (p *Peers) Redefined() {
	p.suspicion.SetTimeouts(p.cluster.Timing().DeciderTimeouts())
	for _, name := range p.cluster.Contacts() {
		p.suspicion.Watch(p.clock.Now(), name)
	}
}

// Forget drops a decider that has left the cluster.
func (p *Peers) Forget(name apptree.HostName) {
	p.suspicion.Forget(name)
	delete(p.boots, name)
	delete(p.views, name)
}

// Connected reports whether the connection is to another run than the last.
func (p *Peers) Connected(name apptree.HostName, boot link.Boot) (restarted bool) {
	if restarted = p.boots[name] != boot; restarted {
		p.boots[name] = boot
		delete(p.views, name)
	}
	return restarted
}

// Lost suspects a decider whose connection broke.
func (p *Peers) Lost(name apptree.HostName) { p.suspicion.Lost(name) }

// Heard notes any message from a decider.
func (p *Peers) Heard(name apptree.HostName) { p.suspicion.Heard(p.clock.Now(), name) }

// SetView takes what a decider says of itself and of whom it hears.
func (p *Peers) SetView(name apptree.HostName, view *wire.View) { p.views[name] = view }

// Excuse gives every decider so much longer before it is suspected.
func (p *Peers) Excuse(span time.Duration) { p.suspicion.Stalled(span) }

// Tick suspects those that have been silent for too long.
func (p *Peers) Tick() { p.suspicion.Tick(p.clock.Now()) }

// Deadline returns when Tick is due.
func (p *Peers) Deadline() (time.Duration, bool) { return p.suspicion.Deadline() }

// Changed returns the deciders whose State has changed since the last call.
func (p *Peers) Changed() []apptree.HostName { return p.suspicion.Changed() }

// State is Up for a decider that is heard, Crashed for one that is suspected, and Unknown at first.
func (p *Peers) State(name apptree.HostName) aggregate.State { return p.suspicion.State(name) }

// LastView returns a decider's view even if it is suspected, or nil.
func (p *Peers) LastView(name apptree.HostName) *wire.View { return p.views[name] }

// HeardView returns a decider's view while it is heard, or nil.
func (p *Peers) HeardView(name apptree.HostName) *wire.View {
	if p.State(name) != aggregate.Up {
		return nil
	}
	return p.views[name]
}

// SharesCluster reports whether a decider's store belongs to this cluster.
func (p *Peers) SharesCluster(name apptree.HostName) bool {
	view := p.views[name]
	return p.cluster.Joined() && view != nil && view.Cluster == p.cluster.ID()
}

// Admitted reports whether a decider runs on the store that this cluster knows it by.
func (p *Peers) Admitted(name apptree.HostName) bool {
	return p.SharesCluster(name) && p.views[name].Store == p.cluster.StoreOf(name)
}

// awaitsWelcome reports whether the log knows a decider's store, and that is still empty.
func (p *Peers) awaitsWelcome(name apptree.HostName) bool {
	view := p.views[name]
	return p.cluster.Joined() && view != nil && view.Cluster == "" && view.Store == p.cluster.StoreOf(name)
}

// WhyNotAdmitted explains a decider that has a view and is not admitted.
func (p *Peers) WhyNotAdmitted(name apptree.HostName) string {
	switch view := p.views[name]; {
	case !p.cluster.Joined():
		return cmp.Or(view.Abstains, "it is in a cluster that this decider has not joined")
	case p.awaitsWelcome(name):
		return "it is about to join"
	case view.Cluster == "":
		return fmt.Sprintf("its store is empty, so it neither votes nor grants leases; `coppice readmit %s` lets it vote again", name)
	}
	return ForeignStore(name)
}

// ForeignStore tells an operator what to do about a decider on the wrong store.
func ForeignStore(name apptree.HostName) string {
	return fmt.Sprintf("its store is not the one that this cluster knows, so it neither votes nor grants leases; "+
		"stop it, move its store away, start it, and run `coppice readmit %s`", name)
}

// WhyNotJoin says why a new decider that has a view cannot be added, if so. A store
// that was a member before will do, since its votes are for entries long decided.
func (p *Peers) WhyNotJoin(name apptree.HostName) string {
	switch cluster := p.views[name].Cluster; {
	case cluster != "" && cluster != p.cluster.ID():
		return "its store belongs to another cluster; stop it, move the store away, and start it"
	case p.RulesOf(name) < p.cluster.Planner().Rules():
		return "its release is too old to read this cluster's log; upgrade it"
	}
	return ""
}

// RulesOf returns the newest rules that a decider's present run has said it knows.
func (p *Peers) RulesOf(name apptree.HostName) recovery.Rules {
	if name == p.cluster.Self() {
		return p.cluster.Local().Rules
	}
	if view := p.views[name]; view != nil {
		return max(view.Rules, recovery.FirstRules)
	}
	return recovery.FirstRules
}

// RulesToSwitchOn returns the newest rules that all deciders know, those about to
// join included, or zero if they are in force. A decider of an earlier release
// would stop at an entry with a field that only newer rules have.
func (p *Peers) RulesToSwitchOn() recovery.Rules {
	known := p.cluster.Local().Rules
	for _, name := range p.cluster.Contacts() {
		known = min(known, p.RulesOf(name))
	}
	if known <= p.cluster.Planner().Rules() {
		return 0
	}
	return known
}
