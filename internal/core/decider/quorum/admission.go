package quorum

import (
	"slices"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/messaging"
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/wire"
)

// Admission stands between the log and the links, so that only admitted deciders
// take part in a round.
type Admission struct {
	cluster *agreed.Cluster
	log     *replica.Log
	links   *messaging.Links
	peers   *Peers
	voters  *Voters
	// welcomed holds the deciders that have a Welcome in their link's present stream.
	welcomed map[apptree.HostName]bool
}

// NewAdmission has welcomed nobody.
func NewAdmission(cluster *agreed.Cluster, log *replica.Log, links *messaging.Links, peers *Peers, voters *Voters) *Admission {
	return &Admission{cluster: cluster, log: log, links: links, peers: peers, voters: voters, welcomed: map[apptree.HostName]bool{}}
}

// Receive gives the log a message, if its sender may send it.
func (a *Admission) Receive(from apptree.HostName, m fscons.Message) {
	if a.peers.Admitted(from) || a.mayLearnFrom(from, m) {
		a.log.Receive(from, m)
	}
}

// mayLearnFrom lets a decider that is ahead hand over what has been decided, though
// this one does not know its store. The entry that re-admitted it may be among
// that, and whoever else had the entry may be gone. Its votes count only afterwards.
func (a *Admission) mayLearnFrom(name apptree.HostName, m fscons.Message) bool {
	return a.peers.SharesCluster(name) && m.Index > a.log.Index() &&
		slices.Contains([]fscons.Kind{fscons.KindHello, fscons.KindStatus, fscons.KindDecision, fscons.KindSnapshot}, m.Kind)
}

// Send passes on the log's messages to those that may have them. The others are
// told again once they are admitted.
func (a *Admission) Send(envelopes []fscons.Envelope) {
	for _, envelope := range envelopes {
		if to := apptree.HostName(envelope.To); a.peers.Admitted(to) || envelope.Message.Kind == fscons.KindFetch && a.peers.SharesCluster(to) {
			a.links.Send(wire.DeciderOn(to), wire.Message{Consensus: &envelope.Message})
		} else {
			a.links.SetMissed(to)
		}
	}
}

// Tick tells the log which deciders not to wait for, and lets its timers run.
func (a *Admission) Tick() {
	if !a.log.Listening() {
		return
	}
	dropped := a.log.TakeDropped()
	for _, name := range a.cluster.Others() {
		if dropped {
			a.links.SetMissed(name)
		}
		a.log.Suspect(name, a.voters.absent(name))
	}
	a.log.Tick()
}

// Welcome sends the state to each member whose empty store the log knows. The log must be CaughtUp.
func (a *Admission) Welcome() {
	for _, name := range a.cluster.Others() {
		if a.peers.awaitsWelcome(name) && !a.welcomed[name] {
			a.welcomed[name] = true
			welcome := &wire.Welcome{Cluster: a.cluster.ID(), Store: a.cluster.StoreOf(name), Snapshot: a.log.Snapshot()}
			a.links.Send(wire.DeciderOn(name), wire.Message{Welcome: welcome})
		}
	}
}

// ForgetWelcome is for a decider whose link has ended, and may have lost the Welcome.
func (a *Admission) ForgetWelcome(name apptree.HostName) { delete(a.welcomed, name) }

// Accepts reports whether this decider should join by a Welcome that it has received.
func (a *Admission) Accepts(welcome *wire.Welcome) bool {
	return !a.cluster.Joined() && welcome.Store == a.cluster.Local().Store && welcome.Cluster != ""
}
