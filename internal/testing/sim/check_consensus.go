package sim

import (
	"bytes"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/wire"
)

const voteKey = "vote"

// consensusChecker requires agreement, validity and integrity of the log. It also
// checks what those rest on, by what the deciders' disks hold.
type consensusChecker struct {
	checker
	proposed map[string]bool
	// votes holds the vote on each store.
	votes    map[*disk]fscons.Vote
	instance instance
}

func (c *consensusChecker) sawProposal(value []byte) { c.proposed[string(value)] = true }

// checkApplied requires each run of a decider to take the entries in order.
func (c *consensusChecker) checkApplied(d *deciderNode, entry fscons.Entry) {
	if entry.Index <= d.applied {
		c.fail("integrity: %s applies entry %d after entry %d", d.peer, entry.Index, d.applied)
	}
	d.applied = entry.Index
}

// checkDecision reports whether the entry is new to the log.
func (c *consensusChecker) checkDecision(d *deciderNode, entry fscons.Entry) (isNew bool) {
	value := entry.Value
	switch known := c.log.base + uint64(len(c.log.decided)); {
	case entry.Index <= known:
		if first := c.log.decided[entry.Index-c.log.base-1]; !sameValue(first, value) {
			c.fail("agreement: %s decides another entry %d than was decided before", d.peer, entry.Index)
		}
		return false
	case entry.Index > known+1:
		c.fail("integrity: %s decides entry %d while the log ends at %d", d.peer, entry.Index, known)
	case len(value.Data) > 0 && !c.proposed[string(value.Data)]:
		c.fail("validity: nobody proposed entry %d", entry.Index)
	}
	return true
}

// instance is what the deciders have durably adopted for the log's next entry.
type instance struct {
	index    uint64
	adopters map[uint64]map[apptree.HostName]bool
	// locked is the value that a majority has adopted in the round lockedIn.
	locked   *fscons.Value
	lockedIn uint64
}

// checkVote follows each write of a vote.
func (c *consensusChecker) checkVote(m *machine) {
	was := c.votes[m.deciderDisk]
	vote, _ := wire.Decode[fscons.Vote](m.deciderDisk.data[voteKey])
	if c.votes[m.deciderDisk] = vote; vote.Index == was.Index && (vote.TS < was.TS || vote.Round < was.Round) {
		c.fail("agreement: the decider on %s takes back its vote on entry %d", m.name, vote.Index)
	}
	if vote.TS == 0 || vote.Estimate == nil || vote.Index < c.instance.index {
		return
	}
	in := &c.instance
	if vote.Index > in.index {
		*in = instance{index: vote.Index, adopters: map[uint64]map[apptree.HostName]bool{}}
	}
	if in.locked != nil && vote.TS >= in.lockedIn && !sameValue(*in.locked, *vote.Estimate) {
		c.fail("agreement: the decider on %s adopts another entry %d than a majority has before", m.name, vote.Index)
	}
	if in.adopters[vote.TS] == nil {
		in.adopters[vote.TS] = map[apptree.HostName]bool{}
	}
	in.adopters[vote.TS][m.name] = true
	// Only the members for the next entry are known.
	if state := c.log.planner.State(); in.locked == nil && vote.Index == state.Index+1 && isMajority(len(in.adopters[vote.TS]), state.Members) {
		in.locked, in.lockedIn = vote.Estimate, vote.TS
	}
}

func sameValue(a, b fscons.Value) bool {
	return a.Proposer == b.Proposer && bytes.Equal(a.Data, b.Data)
}

// checkAck requires a proposal or an ack to be durable before it is sent.
func (c *consensusChecker) checkAck(d *deciderNode, message *fscons.Message) {
	if message.Kind != fscons.KindAck && message.Kind != fscons.KindProposal {
		return
	}
	vote, index := c.votes[d.m.deciderDisk], message.Index+1
	if durable := vote.Index > index || vote.Index == index && vote.TS >= message.Round; !durable && !d.m.deciderDisk.holdsEntry(index) {
		c.fail("agreement: %s votes for entry %d before its disk holds that vote", d.peer, index)
	}
}
