package proposal

import (
	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/messaging"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/replica"
)

// Proposer offers the log one entry at a time, drafted against the state that the
// entry would follow.
type Proposer struct {
	cluster *agreed.Cluster
	log     *replica.Log
	links   *messaging.Links
	voters  *quorum.Voters
	turn    *Turn
	drafter *Drafter
	pending bool
}

// NewProposer has nothing pending.
func NewProposer(cluster *agreed.Cluster, log *replica.Log, links *messaging.Links, voters *quorum.Voters, turn *Turn, drafter *Drafter) *Proposer {
	return &Proposer{cluster: cluster, log: log, links: links, voters: voters, turn: turn, drafter: drafter}
}

// Propose offers the log what it lacks, if it is this decider's turn and it is not
// exiting. It returns the encoded entry, or nil. Wall is the Unix time, which only
// labels events.
func (p *Proposer) Propose(wall int64, exiting bool) []byte {
	if exiting || !p.log.CaughtUp() || p.log.HasEstimate() {
		p.pending = true
		return nil
	}
	may := p.voters.OwnView().Abstains == "" && p.log.Listening() && p.turn.IsOurs()
	// A decider that only waits for its turn needs no full draft, which is costly
	// when many processes change at once. Under DST3 it must still send its vector.
	entry, due := p.drafter.Draft(may || p.cluster.Definition().Cluster.Strategy == apptree.DST3)
	if p.pending = due; !due {
		p.turn.StopWaiting()
		return nil
	}
	if p.turn.Wait(); !may {
		return nil
	}
	entry.Time, entry.Wall, entry.Lamport = p.log.ClusterTime(), wall, p.links.NextLamport()
	return p.log.Propose(entry)
}

// AtRest reports whether the log has all that this decider knows or waits to hear.
func (p *Proposer) AtRest() bool { return p.log.Idle() && !p.pending && !p.drafter.awaitsHosts() }
