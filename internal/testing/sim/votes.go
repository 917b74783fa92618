package sim

import (
	"bytes"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/wire"
)

// This file holds the deciders to what consensus rests on, by what their disks hold.

const voteKey = "vote"

// instance is what the deciders have durably adopted for the log's next entry.
type instance struct {
	index    uint64
	adopters map[uint64]map[apptree.HostName]bool
	// locked is the value that a majority has adopted in the round lockedIn.
	locked   *fscons.Value
	lockedIn uint64
}

// checkVote follows each write of a vote.
func (o *oracle) checkVote(m *machine) {
	w, book := o.w, o.bookOf(m)
	was := book.vote
	vote, _ := wire.Decode[fscons.Vote](m.deciderDisk.data[voteKey])
	if book.vote = vote; vote.Index == was.Index && (vote.TS < was.TS || vote.Round < was.Round) {
		w.fail("agreement: the decider on %s takes back its vote on entry %d", m.name, vote.Index)
	}
	if vote.TS == 0 || vote.Estimate == nil || vote.Index < o.instance.index {
		return
	}
	in := &o.instance
	if vote.Index > in.index {
		*in = instance{index: vote.Index, adopters: map[uint64]map[apptree.HostName]bool{}}
	}
	if in.locked != nil && vote.TS >= in.lockedIn && !sameValue(*in.locked, *vote.Estimate) {
		w.fail("agreement: the decider on %s adopts another entry %d than a majority has before", m.name, vote.Index)
	}
	if in.adopters[vote.TS] == nil {
		in.adopters[vote.TS] = map[apptree.HostName]bool{}
	}
	in.adopters[vote.TS][m.name] = true
	// Only the members for the next entry are known.
	if state := o.planner.State(); in.locked == nil && vote.Index == state.Index+1 && isMajority(len(in.adopters[vote.TS]), state.Members) {
		in.locked, in.lockedIn = vote.Estimate, vote.TS
	}
}

func sameValue(a, b fscons.Value) bool {
	return a.Proposer == b.Proposer && bytes.Equal(a.Data, b.Data)
}

// checkAck requires a proposal or an ack to be durable before it is sent.
func (o *oracle) checkAck(d *deciderNode, message *fscons.Message) {
	if message.Kind != fscons.KindAck && message.Kind != fscons.KindProposal {
		return
	}
	vote, index := o.bookOf(d.m).vote, message.Index+1
	if durable := vote.Index > index || vote.Index == index && vote.TS >= message.Round; !durable && !d.m.deciderDisk.holdsEntry(index) {
		o.w.fail("agreement: %s votes for entry %d before its disk holds that vote", d.peer, index)
	}
}
