package fscons

import "slices"

// CommitForm says what becomes of a participant whose vote is missed.
type CommitForm uint8

const (
	// Weak is NB-WAC: a suspicion aborts, and nobody is shut down.
	Weak CommitForm = 0
	// Forced is FS-NB-AC: the suspect is nacked and shuts itself down, so that
	// every abort has a real cause.
	Forced CommitForm = 1
)

// Nacks returns who is to be sent a nack for an outcome: its suspects in the
// forced form, and nobody in the weak. Pass the decided outcome, rather than a
// proposal, to spare those whose vote reached the proposer that won.
func (f CommitForm) Nacks(o Outcome) []Member {
	if f != Forced {
		return nil
	}
	return slices.Clone(o.Suspects)
}

// Refusal is a vote of no.
type Refusal struct {
	Member Member `cbor:"1,keyasint,omitempty"`
	Reason string `cbor:"2,keyasint,omitempty"`
}

// Outcome is a commit, or an abort with its causes in order of their names.
type Outcome struct {
	Commit   bool      `cbor:"1,keyasint,omitempty"`
	Refusals []Refusal `cbor:"2,keyasint,omitempty"`
	// Suspects were suspected while their votes were missing.
	Suspects []Member `cbor:"3,keyasint,omitempty"`
}

// Commit is one node's part in one non-blocking atomic commit. The node may be
// a participant, or only collect the votes. It is not safe for concurrent use.
//
// Each participant makes its vote durable and sends it to every member of a
// [Log]. The members put their [Commit.Proposal] to the log, and the first one
// decided is the outcome for all. Proposals may differ, so act on none of them.
// A Commit stores nothing: after a restart, make a new one and ask for the votes
// again.
type Commit struct {
	form         CommitForm
	participants []Member // sorted
	ballots      map[Member]ballot
	proposal     *Outcome
	shutDown     bool
}

// ballot is what is known of one participant.
type ballot struct {
	voted, refused, suspected bool
	reason                    string
}

// NewCommit starts to collect the participants' votes. A name given twice counts
// once. With no participants there is nobody to object, and it proposes commit.
func NewCommit(form CommitForm, participants []Member) *Commit {
	c := &Commit{form: form, participants: union(participants, nil), ballots: map[Member]ballot{}}
	for _, m := range c.participants {
		c.ballots[m] = ballot{}
	}
	return c
}

// Vote takes a participant's vote, the node's own included, and the reason for a
// no. A no is final, and replaces a yes. Anybody else's vote is ignored.
func (c *Commit) Vote(from Member, yes bool, reason string) {
	if b, ok := c.ballots[from]; ok && !b.refused {
		c.ballots[from] = ballot{voted: true, refused: !yes, reason: reason}
	}
}

// Suspect passes on the failure detector's opinion of m. It matters only while
// m's vote is missing.
func (c *Commit) Suspect(m Member, suspected bool) {
	if b, ok := c.ballots[m]; ok {
		b.suspected = suspected
		c.ballots[m] = b
	}
}

// awaited returns the participants that have not voted and are not suspected.
func (c *Commit) awaited() []Member {
	var awaited []Member
	for _, m := range c.participants {
		if b := c.ballots[m]; !b.voted && !b.suspected {
			awaited = append(awaited, m)
		}
	}
	return awaited
}

// Proposal returns what to put to the log: commit if all voted yes, and abort
// otherwise. It returns false on a node that is shut down, and while any
// participant has neither voted nor is suspected: even after a no, so that an
// abort names all its causes.
//
// Once returned, the proposal stays the same, since nacks may have gone out for
// it. The caller must not change its slices.
func (c *Commit) Proposal() (Outcome, bool) {
	if c.proposal == nil && len(c.awaited()) == 0 {
		c.proposal = c.outcome()
	}
	if c.proposal == nil || c.shutDown {
		return Outcome{}, false
	}
	return *c.proposal, true
}

func (c *Commit) outcome() *Outcome {
	var o Outcome
	for _, m := range c.participants {
		switch b := c.ballots[m]; {
		case b.refused:
			o.Refusals = append(o.Refusals, Refusal{Member: m, Reason: b.reason})
		case !b.voted:
			o.Suspects = append(o.Suspects, m)
		}
	}
	o.Commit = len(o.Refusals) == 0 && len(o.Suspects) == 0
	return &o
}

// Nacked says that this node has received a nack for this commit.
func (c *Commit) Nacked() { c.shutDown = c.form == Forced }

// ShutDown reports whether the node must shut itself down. Only a received nack
// does that, in the forced form. The silence of others never does, or one
// crash would take every participant with it (mend 9).
func (c *Commit) ShutDown() bool { return c.shutDown }
