package fscons

import (
	"fmt"
	"slices"
	"time"
)

// Log is one node's copy of the replicated log. Make it with [NewLog]. It is not
// safe for concurrent use.
type Log struct {
	cfg Config
	now time.Duration
	out Output

	// What is decided.
	index    uint64
	proposer Member   // of the entry at index
	members  []Member // of the next instance; none while the node is blank
	snapshot Snapshot
	entries  []Entry  // end at index; the first few may be in snapshot too
	handed   Snapshot // where the last Output ended, without Data

	// The undecided instance.
	vote   Vote
	untold bool // the vote has changed since its message was sent

	// Forced shutdown and re-admission.
	failures  int
	failedAt  moment // the last failed round as coordinator
	heardFrom moment // on probation: since when a majority has been heard
	shutDown  bool

	// The others.
	peers     map[Member]*peer
	suspected map[Member]bool
	askedAt   time.Duration // the last fetch
}

// moment is the time of something that may not have happened yet.
type moment struct {
	at  time.Duration
	set bool
}

// NewLog starts a node from what it has stored. The application restores
// saved.Snapshot and replays saved.Entries itself. An undecided instance is
// resumed, so there may be an Output at once. The log keeps the slices in saved.
func NewLog(cfg Config, saved Saved, now time.Duration) (*Log, error) {
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("fscons: %w", err)
	}
	l := &Log{cfg: cfg, now: now, peers: map[Member]*peer{}, suspected: map[Member]bool{}}
	if err := l.load(saved); err != nil {
		return nil, fmt.Errorf("fscons: the saved state is unusable: %w", err)
	}
	l.Output() // the caller has the loaded entries already
	l.untold = true
	l.step(now)
	return l, nil
}

func (l *Log) load(saved Saved) error {
	s, v := saved.Snapshot, saved.Vote
	if err := checkMembers(s.Members); err != nil {
		return err
	}
	if len(s.Members) == 0 && (s.Index > 0 || len(saved.Entries) > 0) {
		return fmt.Errorf("the snapshot at index %d names no members", s.Index)
	}
	l.startFrom(s)
	for _, e := range saved.Entries {
		switch {
		case e.Index <= s.Index:
			continue
		case e.Index != l.index+1:
			return fmt.Errorf("entry %d follows entry %d", e.Index, l.index)
		}
		if err := checkMembers(e.Value.Members); err != nil {
			return fmt.Errorf("entry %d: %w", e.Index, err)
		}
		l.deliver(e)
	}
	switch {
	case v.Index > l.index+1:
		return fmt.Errorf("it has a vote in instance %d, but its entries end at %d", v.Index, l.index)
	case v.TS > v.Round || v.TS > 0 && v.Estimate == nil:
		return fmt.Errorf("its vote in round %d has no estimate that fits ts %d", v.Round, v.TS)
	case v.Index == l.index+1:
		l.vote = v
	}
	l.vote.Untrusted = v.Untrusted
	return nil
}

// Propose gives this node's initial value for the current instance. If another
// value is decided, this one is dropped. members, if not empty, replaces the
// members from the next instance on.
//
// Propose returns false, and does nothing, if the node already has an estimate
// or may not vote, or if members has an empty or repeated name.
func (l *Log) Propose(now time.Duration, data []byte, members []Member) bool {
	if !l.Voting() || l.vote.Estimate != nil || checkMembers(members) != nil {
		return false
	}
	l.vote.Estimate = &Value{Proposer: l.cfg.Self, Data: slices.Clone(data), Members: slices.Clone(members)}
	l.enterRound(max(l.vote.Round, firstRound))
	l.step(now)
	return true
}

// Receive takes a message from another node, whose identity the caller has
// checked. A message that is malformed, or of an unknown [Kind], is dropped.
func (l *Log) Receive(now time.Duration, from Member, m Message) {
	if l.shutDown || from == "" || from == l.cfg.Self || !m.valid() {
		return
	}
	p := l.hear(from, m)
	switch m.Kind {
	case KindHello:
		// It may have restarted, and forgotten what we told it.
		p.asked, p.latest = false, Message{}
		l.send(from, Message{Kind: KindStatus})
		l.tell(from)
	case KindStatus:
		p.asked = p.asked && p.index > l.index
	case KindFetch:
		l.serve(from, m)
	case KindDecision:
		l.learn(m.Entries)
	case KindSnapshot:
		l.restore(*m.Snapshot)
	default:
		l.receiveInRound(from, p, m)
	}
	l.step(now)
}

func (l *Log) receiveInRound(from Member, p *peer, m Message) {
	if !m.precedes(p.latest) {
		p.latest = m
	}
	awaitsAnswer := m.Kind == KindEstimate || m.Kind == KindCollect || m.Kind == KindProposal
	if awaitsAnswer && (m.Index < l.index || l.vote.Untrusted) {
		l.send(from, Message{Kind: KindStatus})
	}
}

// Suspect passes on the failure detector's own, direct opinion of m. Nobody is
// suspected at first.
func (l *Log) Suspect(now time.Duration, m Member, suspected bool) {
	if suspected {
		l.suspected[m] = true
	} else {
		delete(l.suspected, m)
	}
	l.step(now)
}

// Reconnected says that messages to m may have been lost. Call it whenever a
// link comes up, the first time too, or was reset.
func (l *Log) Reconnected(now time.Duration, m Member) {
	if l.shutDown {
		return
	}
	if p := l.peers[m]; p != nil {
		p.asked = false
	}
	l.send(m, Message{Kind: KindHello})
	l.tell(m)
	l.step(now)
}

// Tick lets time pass. It is needed only at the Deadline.
func (l *Log) Tick(now time.Duration) { l.step(now) }

// step does everything that the last event has made possible.
func (l *Log) step(now time.Duration) {
	if l.shutDown {
		return
	}
	l.now = max(l.now, now)
	l.serveProbation()
	for l.Voting() && l.stepRound() {
	}
	l.announce()
	if !l.shutDown {
		l.fetch()
	}
}

// Deadline returns when Tick is next due, if ever. Any other call may change it.
func (l *Log) Deadline() (time.Duration, bool) {
	if l.shutDown {
		return 0, false
	}
	var due []time.Duration
	if l.roundLost() {
		due = append(due, l.mayFailAt())
	}
	if l.heardFrom.set {
		due = append(due, l.heardFrom.at+l.cfg.Probation)
	}
	if _, at, ok := l.nextFetch(); ok {
		due = append(due, at)
	}
	if len(due) == 0 {
		return 0, false
	}
	return slices.Min(due), true
}

// Output hands out the work that has built up since it was last called.
func (l *Log) Output() Output {
	out := l.out
	l.out = Output{}
	l.handed = Snapshot{Index: l.index, Proposer: l.proposer, Members: l.members}
	return out
}

// Reconfigure changes the pace, the probation and MaxSuspicions. It ignores
// cfg.Self, and takes any negative MaxSuspicions for Never.
func (l *Log) Reconfigure(cfg Config) {
	cfg.Self = l.cfg.Self
	l.cfg = cfg
}

// Index returns the index of the last decided entry.
func (l *Log) Index() uint64 { return l.index }

// Coordinator returns the coordinator of the current round. When the log is
// idle that is the proposer of the last value, or else the first member. It is
// empty on a node that knows no members yet. Any member may propose, but the
// coordinator's value is decided soonest.
func (l *Log) Coordinator() Member { return l.coordinatorOf(max(l.vote.Round, firstRound)) }

// Members returns the members of the current instance.
func (l *Log) Members() []Member { return slices.Clone(l.members) }

// Busy reports whether the node is taking part in an undecided instance.
func (l *Log) Busy() bool { return l.Voting() && l.vote.Round > 0 }

// Voting reports whether the node may propose and vote. It may not on probation,
// after a forced shutdown, or while it is not a member.
func (l *Log) Voting() bool { return !l.vote.Untrusted && l.isMember(l.cfg.Self) }

// HasEstimate reports whether the node has a value for the current instance
// already, so that Propose would refuse another.
func (l *Log) HasEstimate() bool { return l.vote.Estimate != nil }

// Lagging reports whether a peer that is not suspected has said that it is ahead.
func (l *Log) Lagging() bool {
	for m, p := range l.peers {
		if p.index > l.index && !l.suspected[m] {
			return true
		}
	}
	return false
}
