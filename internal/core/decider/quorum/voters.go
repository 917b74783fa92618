package quorum

import (
	"fmt"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/wire"
)

// Voters holds the views that count: this decider's own, and those of the
// admitted deciders that it hears. Every majority is counted from these.
type Voters struct {
	cluster *agreed.Cluster
	peers   *Peers
	self    *Self
	own     *wire.View
}

// NewVoters needs SetOwnView before use.
func NewVoters(cluster *agreed.Cluster, peers *Peers, self *Self) *Voters {
	return &Voters{cluster: cluster, peers: peers, self: self}
}

// AddOpinions completes this decider's view with what it thinks of the deciders.
func (v *Voters) AddOpinions(view *wire.View) {
	view.Abstains = v.self.Abstains()
	view.Deciders = make(map[apptree.HostName]aggregate.State, len(v.cluster.Members()))
	for _, name := range v.cluster.Members() {
		view.Deciders[name] = v.Opinion(name)
	}
	if v.cluster.Definition().Cluster.Strategy != apptree.DST1 || !v.HearsMajority(view) {
		return
	}
	// DST1's first exchange: name the first decider that could coordinate.
	for _, name := range v.cluster.Members() {
		if view.Deciders[name] == aggregate.Up && (name == v.cluster.Self() || v.CanCoordinate(name)) {
			view.Nominee = name
			return
		}
	}
}

// SetOwnView fixes this decider's view for the Step under way.
func (v *Voters) SetOwnView(view *wire.View) { v.own = view }

// OwnView returns what SetOwnView was last given.
func (v *Voters) OwnView() *wire.View { return v.own }

// ViewOf returns a decider's view, or nil if it is not heard or not admitted.
func (v *Voters) ViewOf(name apptree.HostName) *wire.View {
	if name == v.cluster.Self() {
		return v.own
	}
	if !v.peers.Admitted(name) {
		return nil
	}
	return v.peers.HeardView(name)
}

// Opinion is this decider's own opinion of a decider: Up if it votes, and
// Untrusted if it is heard and does not.
func (v *Voters) Opinion(name apptree.HostName) aggregate.State {
	if name == v.cluster.Self() {
		if v.self.Abstains() != "" {
			return aggregate.Untrusted
		}
		return aggregate.Up
	}
	switch state, view := v.peers.State(name), v.peers.LastView(name); {
	case state != aggregate.Up:
		return state
	case view == nil, v.peers.awaitsWelcome(name):
		return aggregate.Unknown
	case view.Abstains != "" || !v.peers.Admitted(name):
		return aggregate.Untrusted
	}
	return aggregate.Up
}

// State is Opinion, except that it takes the others' word for a decider that is not heard here.
func (v *Voters) State(name apptree.HostName) aggregate.State {
	own := v.Opinion(name)
	if own == aggregate.Up || own == aggregate.Untrusted {
		return own
	}
	for _, other := range v.cluster.Others() {
		if view := v.ViewOf(other); view != nil {
			if state := view.Deciders[name]; state == aggregate.Up || state == aggregate.Untrusted {
				return state
			}
		}
	}
	return own
}

// absent reports whether FS-Cons should suspect a decider. One on probation is not
// absent: the log knows of that itself, and must hear such deciders to end its own.
func (v *Voters) absent(name apptree.HostName) bool {
	switch state, view := v.peers.State(name), v.peers.LastView(name); {
	case state != aggregate.Up:
		return state == aggregate.Crashed
	case view == nil:
		return false
	case !v.peers.Admitted(name):
		return !v.peers.awaitsWelcome(name)
	default:
		return view.Failing || v.tooSlow(name)
	}
}

// tooSlow reports whether a decider's disk is slow while a majority's is not.
func (v *Voters) tooSlow(name apptree.HostName) bool {
	if view := v.ViewOf(name); view == nil || !view.Slow {
		return false
	}
	return v.cluster.Majority(func(name apptree.HostName) bool {
		return v.Opinion(name) == aggregate.Up && !v.ViewOf(name).Slow
	})
}

// HearsMajority reports whether a view counts a majority of voting deciders.
func (v *Voters) HearsMajority(view *wire.View) bool {
	return view != nil && v.cluster.Majority(func(name apptree.HostName) bool { return view.Deciders[name] == aggregate.Up })
}

// CanCoordinate reports whether a decider can get entries decided, as far as this
// one can tell. It goes by State, so that one broken link does not move the coordinator.
func (v *Voters) CanCoordinate(name apptree.HostName) bool {
	view := v.ViewOf(name)
	return v.State(name) == aggregate.Up && (view == nil || v.HearsMajority(view) && !v.tooSlow(name))
}

// HasQuorum reports whether this decider is part of a voting majority.
func (v *Voters) HasQuorum() bool {
	if !v.cluster.Joined() || v.self.Abstains() != "" || v.tooSlow(v.cluster.Self()) {
		return false
	}
	return v.cluster.Majority(func(name apptree.HostName) bool { return v.Opinion(name) == aggregate.Up })
}

// WhyNoQuorum explains to an operator why HasQuorum is false.
func (v *Voters) WhyNoQuorum() string {
	self, quorum := v.cluster.Self(), v.cluster.Quorum()
	var absent []string
	heard := 1
	for _, name := range v.cluster.Others() {
		if v.Opinion(name) != aggregate.Up {
			absent = append(absent, string(name))
		}
		if v.peers.State(name) == aggregate.Up {
			heard++
		}
	}
	missing := fmt.Sprintf("%d of %d deciders must vote, and decider %s has no vote from %s",
		quorum, len(v.cluster.Members()), self, strings.Join(absent, ", "))
	switch own := v.self.Abstains(); {
	// A decider that is left alone shuts itself down. Name the cause first, and that second.
	case own != "" && v.cluster.Joined() && v.cluster.IsMember(self) && heard < quorum:
		return fmt.Sprintf("%s, nor casts its own (%s)", missing, own)
	case own != "":
		return fmt.Sprintf("decider %s: %s", self, own)
	case v.tooSlow(self):
		return fmt.Sprintf("the disk of decider %s is so slow that the others go on without it", self)
	}
	return missing
}
