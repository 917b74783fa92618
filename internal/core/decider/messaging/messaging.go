// Package messaging is a decider's end of its links to all other daemons.
//
// Each queued message carries a Lamport time that is later than that of all
// that the decider has received, sent or applied before.
//
// The Decider gives it connections and frames, and takes the packets. Every part
// that has something to say sends through it.
package messaging

import (
	"time"

	"coppice/apptree"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
)

// Links adds Lamport time to link.Links, and remembers which deciders may have
// missed a message.
type Links struct {
	clock   *steptime.Clock
	links   *wire.Links
	lamport uint64
	missed  map[apptree.HostName]bool
	// removed holds the peers whose links end with this Step.
	removed []wire.Peer
}

// New takes what link.New does.
func New(clock *steptime.Clock, boot link.Boot, resend time.Duration) *Links {
	return &Links{clock: clock, links: link.New[wire.Peer, wire.Message](boot, resend), missed: map[apptree.HostName]bool{}}
}

// Connected notes a connection to that run of a peer.
func (l *Links) Connected(now time.Duration, peer wire.Peer, boot link.Boot) {
	l.links.Connected(now, peer, boot)
}

// Disconnected notes that the connection is gone.
func (l *Links) Disconnected(peer wire.Peer) { l.links.Disconnected(peer) }

// IsConnected reports whether a connection is up.
func (l *Links) IsConnected(peer wire.Peer) bool { return l.links.IsConnected(peer) }

// Remove ends the link to a daemon that has left the cluster, once this Step's packets are taken.
func (l *Links) Remove(peer wire.Peer) { l.removed = append(l.removed, peer) }

// Receive returns a frame's message, if that is to be delivered.
func (l *Links) Receive(now time.Duration, peer wire.Peer, frame wire.Frame) (wire.Message, bool) {
	m, ok := l.links.Receive(now, peer, frame)
	if ok {
		l.lamport = max(l.lamport, m.Lamport) + 1
	}
	return m, ok
}

// Send delivers a message once and in order, unless the link's stream ends first.
func (l *Links) Send(to wire.Peer, m wire.Message) {
	m.Lamport = l.NextLamport()
	l.links.Send(l.clock.Now(), to, m)
}

// Hint sends a message that is neither queued nor repeated.
func (l *Links) Hint(to wire.Peer, m wire.Message) {
	m.Lamport = l.lamport
	l.links.Hint(to, m)
}

// NextLamport returns the Lamport time of a new event.
func (l *Links) NextLamport() uint64 {
	l.lamport++
	return l.lamport
}

// SeeLamport takes a Lamport time from the log.
func (l *Links) SeeLamport(lamport uint64) { l.lamport = max(l.lamport, lamport) }

// SetMissed notes that a decider may have missed a message, and must be told everything again.
func (l *Links) SetMissed(name apptree.HostName) { l.missed[name] = true }

// ClearMissed notes that a decider is being told everything again.
func (l *Links) ClearMissed(name apptree.HostName) { delete(l.missed, name) }

// Missed reports whether a decider may have missed a message.
func (l *Links) Missed(name apptree.HostName) bool { return l.missed[name] }

// Fresh returns, once each, the peers to which a new stream has begun.
func (l *Links) Fresh() []wire.Peer { return l.links.Fresh() }

// Tick resends what is not acknowledged in time.
func (l *Links) Tick() { l.links.Tick(l.clock.Now()) }

// Deadline returns when Tick is due.
func (l *Links) Deadline() (time.Duration, bool) { return l.links.Deadline() }

// Packets takes the frames to send, at the end of a Step.
func (l *Links) Packets() []wire.Packet {
	packets := l.links.Packets()
	// Drop the links of removed daemons last. One that was removed and re-added in
	// this Step then reconnects, and resends its whole state.
	for _, peer := range l.removed {
		l.links.Forget(peer)
	}
	l.removed = nil
	return packets
}
