package fscons

import "slices"

// The phases do not react to single messages. Each looks at the node's vote and
// at what the others last said, and reports whether it could act. So it makes no
// difference whether a message came early, twice, or during probation.

const firstRound = 1

// stepRound takes one step in the current instance, if there is one to take.
func (l *Log) stepRound() bool {
	switch {
	case l.joinHigherRound():
		return true
	case l.vote.Round == 0:
		return false
	case !l.coordinating():
		return l.phase3()
	case !l.adopted():
		return l.phase2()
	default:
		return l.phase4()
	}
}

// coordinatorOf rotates through the members, from the last value's proposer.
func (l *Log) coordinatorOf(round uint64) Member {
	if len(l.members) == 0 {
		return ""
	}
	start := uint64(max(slices.Index(l.members, l.proposer), 0))
	return l.members[(start+round-firstRound)%uint64(len(l.members))]
}

func (l *Log) coordinating() bool { return l.Coordinator() == l.cfg.Self }

// adopted reports whether the estimate is the current round's proposal.
func (l *Log) adopted() bool { return l.vote.TS == l.vote.Round }

// enterRound is phase 1. It binds the node to ack no earlier round, and
// announce then sends the estimate.
func (l *Log) enterRound(round uint64) {
	l.vote.Round = round
	l.saveVote()
}

// joinHigherRound follows the member that is furthest on. This also draws an
// idle node into the instance. Lower rounds get no answer: the highest round
// reaches everybody that it needs.
func (l *Log) joinHigherRound() bool {
	// A coordinator whose round is lost does not follow a suspect. Otherwise members
	// that suspect each other would rotate unpaced, and never count a failure.
	lost := l.roundLost()
	round := l.vote.Round
	for _, m := range l.members {
		if lost && l.suspected[m] {
			continue
		}
		switch msg := l.latest(m); msg.Kind {
		case KindEstimate, KindCollect, KindProposal:
			round = max(round, msg.Round)
		case KindFailed:
			round = max(round, msg.Round+1)
		}
	}
	if round == l.vote.Round {
		return false
	}
	l.enterRound(round)
	return true
}

// phase2 has the coordinator propose an estimate of the highest ts.
func (l *Log) phase2() bool {
	// Nothing can have been adopted before the first round, so it needs no majority.
	if l.vote.Round > firstRound && l.count(KindEstimate).yes < l.majority() {
		return l.failIfLost()
	}
	best, ts := l.vote.Estimate, l.vote.TS
	for _, m := range l.members {
		if msg := l.said(m); msg.Kind == KindEstimate && (best == nil || msg.TS > ts) {
			best, ts = msg.Value, msg.TS
		}
	}
	if best == nil {
		best = &Value{Proposer: l.cfg.Self}
	}
	l.adopt(best)
	return true
}

// phase3 has a member ack the proposal, or give up on the coordinator. After an
// ack it stays in the round, since the decision is most likely on its way.
func (l *Log) phase3() bool {
	coordinator := l.Coordinator()
	if msg := l.said(coordinator); msg.Kind == KindProposal && !l.adopted() {
		l.adopt(msg.Value)
		return true
	}
	if !l.absent(coordinator) {
		return false
	}
	// A coordinator on probation is skipped, and gets no nack.
	if !l.adopted() && !l.untrusted(coordinator) {
		l.send(coordinator, Message{Kind: KindNack, Round: l.vote.Round})
	}
	l.enterRound(l.vote.Round + 1)
	return true
}

// phase4 has the coordinator decide. Its own ack counts: the proposal left only
// once that was durable, and a sole member's decision waits for it (see Output).
func (l *Log) phase4() bool {
	if l.count(KindAck).yes < l.majority() {
		return l.failIfLost()
	}
	l.learn([]Entry{{Index: l.vote.Index, Value: *l.vote.Estimate}})
	return true
}

// adopt makes v the round's value, and sends the proposal or the ack.
func (l *Log) adopt(v *Value) {
	l.vote.Estimate, l.vote.TS = v, l.vote.Round
	l.saveVote()
	l.announce()
}

// saveVote puts the vote into the output, which holds back every message until
// it is durable (mend 7).
func (l *Log) saveVote() {
	vote := l.vote
	l.out.Vote = &vote
	l.untold = true
}

// announce sends the message that goes with a changed vote.
func (l *Log) announce() {
	if !l.untold {
		return
	}
	l.untold = false
	for _, m := range l.members {
		l.tell(m)
	}
}

// tell sends a member what this node has to say to it in the current round.
func (l *Log) tell(to Member) {
	if !l.Busy() || !l.isMember(to) {
		return
	}
	v := l.vote
	switch {
	case l.coordinating() && l.adopted():
		l.send(to, Message{Kind: KindProposal, Round: v.Round, Value: v.Estimate})
	case l.coordinating():
		l.send(to, Message{Kind: KindCollect, Round: v.Round})
	case to != l.Coordinator():
		// Members talk to the coordinator only.
	case l.adopted():
		l.send(to, Message{Kind: KindAck, Round: v.Round})
	default:
		l.send(to, Message{Kind: KindEstimate, Round: v.Round, Value: v.Estimate, TS: v.TS})
	}
}

// tally counts the members by the answer that the coordinator waits for.
type tally struct {
	yes       int // gave it; the coordinator is one of them
	awaited   int // may yet give it
	returning int // are in touch, but on probation
}

func (l *Log) count(wanted Kind) tally {
	var t tally
	for _, m := range l.members {
		switch kind := l.said(m).Kind; {
		case m == l.cfg.Self || kind == wanted:
			t.yes++
		case kind == KindNack || l.suspected[m]:
		case l.untrusted(m):
			t.returning++
		default:
			t.awaited++
		}
	}
	return t
}

// countAnswers counts the answers in the coordinator's present phase.
func (l *Log) countAnswers() tally {
	if l.adopted() {
		return l.count(KindAck)
	}
	return l.count(KindEstimate)
}

// roundLost reports whether this node coordinates a round in which all have
// answered or are absent, and there is no majority.
func (l *Log) roundLost() bool {
	if !l.Busy() || !l.coordinating() {
		return false
	}
	t := l.countAnswers()
	return t.awaited == 0 && t.yes < l.majority()
}
