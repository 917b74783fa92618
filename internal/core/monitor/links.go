package monitor

import (
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/lease"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
)

// deciderLinks carries messages to and from the deciders. Each decider gets the
// whole report before any change to it, and every message carries the Lamport time.
type deciderLinks struct {
	clock   *clock
	links   *wire.Links
	lamport uint64
	// former holds those that have been deciders at some time since the last tick.
	deciders, former []apptree.HostName
}

func newDeciderLinks(clock *clock, boot link.Boot, timing lease.Timing) *deciderLinks {
	return &deciderLinks{clock: clock, links: link.New[wire.Peer, wire.Message](boot, timing.Resend())}
}

func (l *deciderLinks) setDeciders(deciders []apptree.HostName) {
	l.former, l.deciders = append(l.former, l.deciders...), deciders
}

// tick resends what is due, and drops the links to former deciders. That waits
// until now because the shell hangs up only after a Step: a decider that left the
// list and came back in between keeps its connection, and so needs its link.
func (l *deciderLinks) tick(now time.Duration) {
	for _, name := range l.former {
		if !slices.Contains(l.deciders, name) {
			l.links.Forget(wire.DeciderOn(name))
		}
	}
	l.former = nil
	l.links.Tick(now)
}

func (l *deciderLinks) connected(now time.Duration, peer wire.Peer, boot link.Boot) {
	l.links.Connected(now, peer, boot)
}

func (l *deciderLinks) disconnected(peer wire.Peer) { l.links.Disconnected(peer) }

// receive returns the zero message if the frame has none to deliver, and an error
// if the peer had no right to send it.
func (l *deciderLinks) receive(now time.Duration, peer wire.Peer, frame wire.Frame) (wire.Message, error) {
	if frame.Message != nil {
		if err := frame.Message.CheckSender(peer); err != nil {
			return wire.Message{}, err
		}
	}
	message, ok := l.links.Receive(now, peer, frame)
	if !ok {
		return wire.Message{}, nil
	}
	l.lamport = max(l.lamport, message.Lamport) + 1
	return message, nil
}

// sendReport sends the changes, or the whole report over a link that has begun afresh.
func (l *deciderLinks) sendReport(r *report) {
	send := func(peer wire.Peer, report *wire.Report) {
		l.lamport++
		l.links.Send(l.clock.now, peer, wire.Message{Lamport: l.lamport, Report: report})
	}
	fresh := l.links.Fresh()
	if changes := r.takeChanges(); changes != nil {
		for _, name := range l.deciders {
			if peer := wire.DeciderOn(name); !slices.Contains(fresh, peer) {
				send(peer, changes)
			}
		}
	}
	// Ask again: one of those sends may have overflowed a link, which then begins afresh.
	for _, peer := range append(fresh, l.links.Fresh()...) {
		send(peer, r.whole())
	}
}

// sendRenewal goes to every decider. It is never resent, since the next one replaces it.
func (l *deciderLinks) sendRenewal(renew *wire.Renew) {
	for _, name := range l.deciders {
		l.links.Hint(wire.DeciderOn(name), wire.Message{Lamport: l.lamport, Renew: renew})
	}
}

func (l *deciderLinks) sendReply(to wire.Peer, reply wire.Query) {
	l.links.Send(l.clock.now, to, wire.Message{Lamport: l.lamport, Reply: &reply})
}

func (l *deciderLinks) takePackets() []wire.Packet { return l.links.Packets() }

func (l *deciderLinks) deadline() (time.Duration, bool) { return l.links.Deadline() }
