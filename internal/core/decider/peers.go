package decider

import (
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
)

// Connected says that a connection to that run of a peer has come up.
func (d *Decider) Connected(now time.Duration, peer wire.Peer, boot link.Boot) {
	d.advance(now)
	if !d.Knows(peer) {
		if peer.IsDecider() {
			d.stranger, d.strangerAt = peer.Host(), now
		}
		d.refuse(peer, "the definition has no such daemon")
		return
	}
	d.links.Connected(now, peer, boot)
	if peer.IsDecider() {
		d.deciderConnected(peer.Host(), boot)
	} else {
		d.monitorConnected(peer.Host(), boot)
	}
}

// Disconnected says that the connection to a peer is gone.
func (d *Decider) Disconnected(now time.Duration, peer wire.Peer) {
	d.advance(now)
	d.links.Disconnected(peer)
	// A wrong suspicion of a decider costs a round; that of a host could cost a
	// failover, so a host is given its time.
	if peer.IsDecider() {
		d.peers.Lost(peer.Host())
	}
}

// Receive takes a frame from a peer whose identity the shell has verified.
func (d *Decider) Receive(now time.Duration, peer wire.Peer, frame wire.Frame) {
	d.passTime(now)
	if !d.routine(peer, frame) {
		d.due = now
	}
	// A daemon that was removed is let go, and one that is added meanwhile dials again.
	if !d.Knows(peer) || !d.links.IsConnected(peer) {
		d.refuse(peer, "the definition does not have this daemon")
		return
	}
	if frame.Message != nil {
		if err := frame.Message.CheckSender(peer); err != nil {
			d.refuse(peer, err.Error())
			return
		}
	}
	m, ok := d.links.Receive(now, peer, frame)
	if !ok {
		return
	}
	d.lamport = max(d.lamport, m.Lamport) + 1
	if peer.IsDecider() {
		d.fromDecider(peer.Host(), m)
	} else {
		d.fromMonitor(peer.Host(), m)
	}
}

// routine reports whether a frame only confirms what is known. Nearly all do,
// and with many hosts a Step for each would be most of a decider's work.
func (d *Decider) routine(peer wire.Peer, frame wire.Frame) bool {
	suspicion := d.hosts
	if peer.IsDecider() {
		suspicion = d.peers
	}
	return frame.Hint != 0 && !frame.Lost && frame.Message != nil && frame.Message.IsHeartbeat() &&
		suspicion.State(peer.Host()) == aggregate.Up && len(d.accusedAt) == 0
}

// Knows reports whether a daemon belongs to the cluster, or is about to.
func (d *Decider) Knows(peer wire.Peer) bool {
	if peer.IsDecider() {
		return slices.Contains(d.contacts, peer.Host())
	}
	return d.knownHosts[peer.Host()]
}

func (d *Decider) fromDecider(from apptree.HostName, m wire.Message) {
	d.peers.Heard(d.now, from)
	switch {
	case m.View != nil:
		d.heardView(from, m.View)
	case m.Welcome != nil:
		d.welcomed(*m.Welcome)
	case m.Consensus != nil && (d.admitted(from) || d.mayLearnFrom(from, *m.Consensus)):
		d.heardConsensus(from, *m.Consensus)
	case !d.admitted(from):
	case m.Command != nil:
		d.heardCommand(from, *m.Command)
	case m.Vector != nil:
		d.vectors[from] = m.Vector
	}
	if d.admitted(from) {
		for _, report := range m.Relayed {
			d.merge(report, from)
		}
	}
}

// tellPeers brings the other deciders up to date. Reports go before the view,
// so that nobody is told of a host being up without its processes' states.
func (d *Decider) tellPeers(beat bool) {
	view := d.ownView()
	changed := !view.Equal(d.told)
	d.told = view
	d.relay(beat || changed)
	for _, peer := range d.links.Fresh() {
		if !peer.IsDecider() {
			d.monitorStreamReset(peer.Host())
			continue
		}
		d.unserved[peer.Host()] = true
		delete(d.greeted, peer.Host())
		if !changed {
			d.send(peer, wire.Message{View: view})
		}
	}
	for _, name := range d.contacts {
		peer := wire.DeciderOn(name)
		if changed {
			d.send(peer, wire.Message{View: view})
		} else if beat {
			d.links.Hint(peer, wire.Message{Lamport: d.lamport})
		}
		if d.unserved[name] && d.admitted(name) {
			delete(d.unserved, name)
			d.serveState(name)
		}
	}
}

// serveState repeats all that a decider may have missed.
func (d *Decider) serveState(name apptree.HostName) {
	d.relayAll(name)
	d.toldVector = nil
	d.log.Reconnected(d.now, fscons.Member(name))
	d.stepAgain = true
}

func (d *Decider) send(to wire.Peer, m wire.Message) {
	d.lamport++
	m.Lamport = d.lamport
	d.links.Send(d.now, to, m)
}

func (d *Decider) refuse(peer wire.Peer, why string) {
	d.out.Refusals = append(d.out.Refusals, Refusal{peer, why})
}
