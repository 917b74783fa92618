package fscons

import "time"

// failIfLost ends a lost round, and shuts the node down if that was one too
// many. Until the pace allows it the round stays open, and may still succeed.
func (l *Log) failIfLost() bool {
	if !l.roundLost() || l.now < l.mayFailAt() {
		return false
	}
	l.failedAt = moment{at: l.now, set: true}

	// A round that lacked only members on probation does not count as a failure.
	// Otherwise the first to rejoin after a general shutdown would be shut down
	// again before the second, and so on for ever.
	if t := l.countAnswers(); t.yes+t.returning < l.majority() {
		l.failures++
		if l.cfg.MaxSuspicions >= 0 && l.failures > l.cfg.MaxSuspicions {
			l.vote.Untrusted, l.shutDown, l.out.ShutDown = true, true, true
		}
	}

	// NULL goes into the message only: the estimate stays (mend 5).
	l.sendToMembers(Message{Kind: KindFailed, Round: l.vote.Round})
	l.enterRound(l.vote.Round + 1)
	return true
}

// mayFailAt paces failed rounds, so that a short outage does not use up all that
// are tolerated (mend 8).
func (l *Log) mayFailAt() time.Duration {
	if !l.failedAt.set {
		return l.now
	}
	return l.failedAt.at + max(l.cfg.RoundPace, minRoundPace)
}

// serveProbation re-admits a node that was shut down, once it has heard a
// majority for the whole probation time without a break (mend 8).
func (l *Log) serveProbation() {
	if !l.vote.Untrusted || !l.hearsMajority() {
		l.heardFrom = moment{}
		return
	}
	if !l.heardFrom.set {
		l.heardFrom = moment{at: l.now, set: true}
	}
	if l.now < l.heardFrom.at+l.cfg.Probation {
		return
	}
	l.heardFrom = moment{}
	l.vote.Untrusted = false
	l.saveVote()
	for _, m := range union(l.members, l.peerNames()) {
		l.send(m, Message{Kind: KindStatus})
	}
}

// hearsMajority counts others on probation too, or a cluster that was shut down
// whole would never come back. A member must have been heard, and not only be
// unsuspected, since at first nobody is suspected.
func (l *Log) hearsMajority() bool {
	heard := 0
	for _, m := range l.members {
		if m == l.cfg.Self || l.peers[m] != nil && !l.suspected[m] {
			heard++
		}
	}
	return heard >= l.majority()
}
