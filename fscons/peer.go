package fscons

import (
	"maps"
	"slices"
)

// maxStrangers bounds how many nodes that are not members a log keeps track of.
const maxStrangers = 64

// peer is what a log has heard from another node since it started.
type peer struct {
	index     uint64
	untrusted bool
	// latest is its message of the highest instance, round and phase. That supersedes
	// all earlier ones, so nothing else is buffered, not even for future instances.
	latest Message
	// asked says that it was sent a fetch at our present index.
	asked bool
}

// hear notes the Index and Untrusted that every message carries.
func (l *Log) hear(from Member, m Message) *peer {
	p := l.peers[from]
	if p == nil {
		l.makeRoomForPeer()
		p = &peer{}
		l.peers[from] = p
	}
	p.index, p.untrusted = m.Index, m.Untrusted
	return p
}

func (l *Log) makeRoomForPeer() {
	strangers := slices.DeleteFunc(l.peerNames(), l.isMember)
	if len(strangers) >= maxStrangers {
		delete(l.peers, strangers[0])
	}
}

func (l *Log) peerNames() []Member { return slices.Sorted(maps.Keys(l.peers)) }

func (l *Log) isMember(m Member) bool { return slices.Contains(l.members, m) }

// majority is ⌊n/2⌋+1 (mend 2).
func (l *Log) majority() int { return len(l.members)/2 + 1 }

// untrusted reports whether a peer, by its last message, is shut down or on probation.
func (l *Log) untrusted(m Member) bool {
	p := l.peers[m]
	return p != nil && p.untrusted
}

// absent reports whether a round must do without m.
func (l *Log) absent(m Member) bool { return l.suspected[m] || l.untrusted(m) }

// latest returns m's furthest message in the current instance, or a zero one.
func (l *Log) latest(m Member) Message {
	if p := l.peers[m]; p != nil && p.latest.Index == l.index {
		return p.latest
	}
	return Message{}
}

// said returns m's furthest message in the current round, or a zero one.
func (l *Log) said(m Member) Message {
	if msg := l.latest(m); msg.Round == l.vote.Round {
		return msg
	}
	return Message{}
}

func (l *Log) send(to Member, m Message) {
	if to == l.cfg.Self {
		return
	}
	m.Index, m.Untrusted = l.index, l.vote.Untrusted
	l.out.Send = append(l.out.Send, Envelope{To: to, Message: m})
}

func (l *Log) sendToMembers(m Message) {
	for _, to := range l.members {
		l.send(to, m)
	}
}

// union returns the names in a or b, sorted.
func union(a, b []Member) []Member {
	all := slices.Concat(a, b)
	slices.Sort(all)
	return slices.Compact(all)
}
