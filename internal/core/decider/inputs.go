package decider

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// advance begins every input that the next Step must look at.
func (d *Decider) advance(now time.Duration) {
	d.passTime(now)
	d.schedule.due = now
}

// passTime does not count a time in which this decider did not run as the others' silence.
func (d *Decider) passTime(now time.Duration) {
	if stall := d.cluster.Timing().Stall(now - d.clock.Now()); stall > 0 {
		d.peers.Excuse(stall)
		d.monitors.Excuse(stall)
	}
	d.clock.Advance(now)
}

// Connected says that a connection to that run of a peer has come up.
func (d *Decider) Connected(now time.Duration, peer wire.Peer, boot link.Boot) {
	d.advance(now)
	name := peer.Host()
	if !d.cluster.Knows(peer) {
		if peer.IsDecider() {
			d.founding.UnlistedCalled(now, name)
		}
		d.out.refuse(peer, "the definition has no such daemon")
		return
	}
	d.links.Connected(now, peer, boot)
	if !peer.IsDecider() {
		d.goals.Connected(name, boot)
		return
	}
	if restarted := d.peers.Connected(name, boot); restarted {
		d.combined.Invalidate()
		d.vectors.Forget(name)
	}
	d.links.Hint(peer, wire.Message{})
}

// Disconnected says that the connection to a peer is gone.
func (d *Decider) Disconnected(now time.Duration, peer wire.Peer) {
	d.advance(now)
	d.links.Disconnected(peer)
	// Suspect only a decider at once. A mistake about it costs a round, but one
	// about a host could cost a failover.
	if peer.IsDecider() {
		d.peers.Lost(peer.Host())
	}
}

// Receive takes a frame from a peer whose identity the shell has verified.
func (d *Decider) Receive(now time.Duration, peer wire.Peer, frame wire.Frame) {
	d.passTime(now)
	if !d.isRoutine(peer, frame) {
		d.schedule.due = now
	}
	// The shell drops a refused peer. If that has been added again, it reconnects.
	if !d.cluster.Knows(peer) || !d.links.IsConnected(peer) {
		d.out.refuse(peer, "the definition does not have this daemon")
		return
	}
	if frame.Message != nil {
		if err := frame.Message.CheckSender(peer); err != nil {
			d.out.refuse(peer, err.Error())
			return
		}
	}
	switch m, ok := d.links.Receive(now, peer, frame); {
	case !ok:
	case peer.IsDecider():
		d.fromDecider(peer.Host(), m)
	default:
		d.fromMonitor(peer.Host(), m)
	}
}

// isRoutine reports whether a frame is a heartbeat that only confirms what is known.
// Nearly all are, and with many hosts a Step for each would be most of the work.
func (d *Decider) isRoutine(peer wire.Peer, frame wire.Frame) bool {
	if frame.Hint == 0 || frame.Lost || frame.Message == nil || !frame.Message.IsHeartbeat() || d.checks.AnyFailing() {
		return false
	}
	if peer.IsDecider() {
		return d.peers.State(peer.Host()) == aggregate.Up
	}
	return d.monitors.Hears(peer.Host())
}

func (d *Decider) fromDecider(from apptree.HostName, m wire.Message) {
	d.peers.Heard(from)
	switch {
	case m.View != nil:
		d.peers.SetView(from, m.View)
		d.combined.Invalidate()
	case m.Welcome != nil:
		if d.admission.Accepts(m.Welcome) {
			d.join(m.Welcome.Cluster, m.Welcome.Snapshot)
		}
	case m.Consensus != nil:
		d.admission.Receive(from, *m.Consensus)
	case !d.peers.Admitted(from):
	case m.Command != nil:
		d.commands.Forwarded(from, *m.Command)
	case m.Vector != nil:
		d.vectors.Receive(from, m.Vector)
	}
	for _, report := range m.Relayed {
		if d.peers.Admitted(from) && d.rows.Merge(report, true) {
			d.rowChanged(report)
		}
	}
}

func (d *Decider) fromMonitor(host apptree.HostName, m wire.Message) {
	if m.Report != nil {
		d.goals.Reported(host, m.Report)
		if d.rows.Merge(*m.Report, false) {
			d.rowChanged(*m.Report)
		}
	}
	if d.goals.IsForeign(host) {
		return
	}
	d.checks.Heard(host)
	d.monitors.Heard(host)
	if m.Renew != nil {
		grant := d.grants.Renew(host, *m.Renew)
		d.links.Hint(wire.MonitorOn(host), wire.Message{Grant: &grant})
	}
	if m.Reply != nil {
		d.out.Replies = append(d.out.Replies, Reply{host, *m.Reply})
	}
}

// Submit takes an operator's command. An Answer follows in some later Step.
func (d *Decider) Submit(now time.Duration, command recovery.Command) {
	d.advance(now)
	if err := d.commands.Submit(command); err != nil {
		d.out.Answers = append(d.out.Answers, Answer{ID: command.ID, Response: api.Response{Error: err}})
	}
}

// Ask passes a question to a host's monitor, and reports whether that is heard.
// Its reply, if one comes, is among the Effects of a later Step.
func (d *Decider) Ask(now time.Duration, host apptree.HostName, query wire.Query) bool {
	return d.ask(now, host, query, d.links.Send)
}

// AskOnce is Ask for a question that has an effect. It may be lost, but no link keeps
// it, to deliver it long after the operator has given up.
func (d *Decider) AskOnce(now time.Duration, host apptree.HostName, query wire.Query) bool {
	return d.ask(now, host, query, d.links.Hint)
}

func (d *Decider) ask(now time.Duration, host apptree.HostName, query wire.Query, send func(wire.Peer, wire.Message)) bool {
	d.advance(now)
	heard := d.monitors.Hears(host) && d.links.IsConnected(wire.MonitorOn(host))
	if heard {
		send(wire.MonitorOn(host), wire.Message{Query: &query})
	}
	return heard
}

// Fenced answers a FenceOrder.
func (d *Decider) Fenced(now time.Duration, order FenceOrder, err error) {
	d.advance(now)
	d.fences.Done(order, err)
}

// Stored answers the Write of an earlier Step.
func (d *Decider) Stored(now time.Duration, err error) {
	d.advance(now)
	hadFailed := d.store.Err() != nil
	d.store.Done(now, err)
	switch {
	case err != nil:
		d.warnings.store.set(&d.out, d.self.Abstains())
	case hadFailed:
		d.warnings.store.set(&d.out, "")
		d.out.note("the store can be written again")
		d.log.NoteDropped()
	}
}

// Flush has all changes written at once, and reports whether nothing more can be.
func (d *Decider) Flush() bool {
	d.store.Sync()
	d.schedule.due = d.clock.Now()
	return d.store.Clean() || d.store.Err() != nil
}

// KeysExpire says when this decider's certificate expires, in Unix seconds.
func (d *Decider) KeysExpire(now time.Duration, at int64) {
	d.advance(now)
	d.info.KeysExpire = at
}

// Troubled says what is wrong with this decider, for status to show; empty for nothing.
func (d *Decider) Troubled(now time.Duration, trouble string) {
	d.advance(now)
	d.info.Trouble = trouble
}
