package fscons

import (
	"cmp"
	"math"
)

// Kind says what a message is for. Its number is what is sent, and never changes.
type Kind uint8

// These kinds keep the nodes in step.
const (
	KindHello    Kind = 1 // messages from the sender may have been lost
	KindStatus   Kind = 2 // only the sender's Index and Untrusted
	KindFetch    Kind = 3 // asks for what follows the sender's index
	KindDecision Kind = 4 // decided Entries
	KindSnapshot Kind = 5 // a Snapshot, in place of entries that are gone
)

// These kinds belong to a round, and are numbered in the order in which it sends them.
const (
	KindEstimate Kind = 6  // phase 1: the sender's Value, if any, and TS
	KindCollect  Kind = 7  // phase 1: the coordinator asks for estimates
	KindProposal Kind = 8  // phase 2: the coordinator's Value
	KindAck      Kind = 9  // phase 3: the sender has adopted the proposal
	KindNack     Kind = 10 // phase 3: the sender suspects the coordinator
	KindFailed   Kind = 11 // phase 2's NULL, or too few acks in phase 4
)

// maxRound is far beyond any real round, and leaves room to count on.
const maxRound = math.MaxUint64 / 2

// Message passes between two logs. Its fields are exported to be encoded: the
// caller need only carry it. It must not be changed once it is sent or received.
type Message struct {
	Kind Kind `cbor:"1,keyasint,omitempty"`
	// Index is the sender's last decided index. A round's messages are about the
	// instance after it.
	Index uint64 `cbor:"2,keyasint,omitempty"`
	// Untrusted says that the sender is shut down or on probation.
	Untrusted bool `cbor:"3,keyasint,omitempty"`
	// Round is set in the kinds that belong to one. The Kind says which of the
	// next four fields count.
	Round    uint64    `cbor:"4,keyasint,omitempty"`
	Value    *Value    `cbor:"5,keyasint,omitempty"`
	TS       uint64    `cbor:"6,keyasint,omitempty"`
	Entries  []Entry   `cbor:"7,keyasint,omitempty"`
	Snapshot *Snapshot `cbor:"8,keyasint,omitempty"`
	// Blank, in a fetch, says that the sender lacks even the founding snapshot.
	Blank bool `cbor:"9,keyasint,omitempty"`
}

// Envelope is a message and its receiver, who is never the sender.
type Envelope struct {
	To      Member
	Message Message
}

// valid reports whether a log could have sent m.
func (m Message) valid() bool {
	inRound := m.Round > 0 && m.Round <= maxRound
	switch m.Kind {
	case KindHello, KindStatus, KindFetch:
		return true
	case KindDecision:
		for i, e := range m.Entries {
			if !e.Value.valid() || e.Index != m.Entries[0].Index+uint64(i) {
				return false
			}
		}
		return true
	case KindSnapshot:
		return m.Snapshot != nil && len(m.Snapshot.Members) > 0 && checkMembers(m.Snapshot.Members) == nil
	case KindEstimate:
		return inRound && m.TS < m.Round && (m.Value.valid() || m.Value == nil && m.TS == 0)
	case KindProposal:
		return inRound && m.Value.valid()
	case KindCollect, KindAck, KindNack, KindFailed:
		return inRound
	}
	return false
}

// precedes orders the round messages of one sender.
func (m Message) precedes(o Message) bool {
	return cmp.Or(cmp.Compare(m.Index, o.Index), cmp.Compare(m.Round, o.Round), cmp.Compare(m.Kind, o.Kind)) < 0
}
