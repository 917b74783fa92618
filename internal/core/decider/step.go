package decider

import (
	"time"

	"coppice/aggregate"
	"coppice/fscons"
	"coppice/internal/core/wire"
)

// Step does all that has become possible. Wall is Unix time in nanoseconds,
// which only ever labels events.
func (d *Decider) Step(now time.Duration, wall int64) Effects {
	d.wall = wall
	if d.passTime(now); now >= d.schedule.due {
		beat := d.schedule.beat(d.clock.Now())
		d.noticeSilence()
		if d.cluster.Joined() {
			d.decide(beat)
		}
		d.tellPeers(beat)
		d.out.Write = d.store.Next(now)
		d.scheduleNext()
	}
	d.out.Packets = d.links.Packets()
	out := d.out
	d.out = Effects{}
	return out
}

// Deadline returns when Step is next due.
func (d *Decider) Deadline() time.Duration { return d.schedule.due }

// noticeSilence lets the timeouts run, and founds the cluster if all founders are heard.
func (d *Decider) noticeSilence() {
	d.links.Tick()
	d.peers.Tick()
	d.monitors.Tick()
	if id, first, ok := d.founding.Found(); ok {
		d.join(id, first)
	}
	for _, name := range d.peers.Changed() {
		d.combined.Invalidate()
		if d.peers.State(name) == aggregate.Crashed {
			d.out.note("suspects decider %s", name)
		}
	}
	if d.monitors.Update() {
		d.combined.Invalidate()
	}
	if d.store.Err() == nil {
		d.warnings.abstains.set(&d.out, d.self.Abstains())
	}
}

// decide applies what is decided, proposes what is new, and sends the goals that follow.
func (d *Decider) decide(beat bool) {
	d.runLog()

	unsettled := d.cluster.Planner().Unsettled()
	d.grants.Update()
	d.settling.Update()
	d.out.Fences = append(d.out.Fences, d.fences.Update(unsettled)...)
	d.expiry.Update(unsettled)

	d.voters.SetOwnView(d.ownView())
	for _, host := range d.combined.Update() {
		d.checks.HostChanged(host)
		d.hostChanged(host)
	}

	d.out.Answers = append(d.out.Answers, d.commands.TakeAnswers()...)
	if beat {
		d.commands.Repeat()
	}

	d.schedule.again = false
	d.out.Proposed = d.proposer.Propose(d.wall, d.out.Exit != nil)
	d.runLog()
	d.goals.Send()
}

// runLog stores the log's output, and carries out what is durable.
func (d *Decider) runLog() {
	d.admission.Tick()
	d.log.StoreOutput()
	for d.out.Exit == nil {
		out, ok := d.log.NextDurable()
		if !ok {
			break
		}
		d.out.Exit = d.carryOut(out)
	}
	if d.out.Exit == nil && d.log.CaughtUp() {
		d.admission.Welcome()
		d.log.CompactIfDue()
	}
}

func (d *Decider) carryOut(out fscons.Output) error {
	d.admission.Send(out.Send)
	if out.Restore {
		if err := d.log.Restore(*out.Snapshot); err != nil {
			return err
		}
		d.out.note("caught up from a snapshot at index %d", out.Snapshot.Index)
		d.redefined()
	}
	for _, decided := range out.Decided {
		entry, result, err := d.log.Apply(decided)
		if err != nil {
			return err
		}
		d.out.Applied, d.out.Events = append(d.out.Applied, decided), append(d.out.Events, result.Events...)
		d.applied(entry, result)
	}
	if out.ShutDown {
		return ErrForcedShutdown
	}
	return nil
}

// tellPeers sends this decider's view, and has each part repeat what a peer may have missed.
func (d *Decider) tellPeers(beat bool) {
	fresh, retold := d.broadcast.Send(d.ownView(), beat)
	for _, peer := range fresh {
		if peer.IsDecider() {
			d.admission.ForgetWelcome(peer.Host())
		} else if d.goals.StartOver(peer.Host()) {
			d.schedule.again = true
		}
	}
	for _, name := range retold {
		d.vectors.SendAgain()
		d.log.Reconnected(name)
		d.schedule.again = true
	}
}

// ownView collects what each part has to tell the other deciders.
func (d *Decider) ownView() *wire.View {
	view := &wire.View{DeciderInfo: d.info, Hosts: d.monitors.Unheard(), Leases: d.expiry.Announcements()}
	view.Cluster, view.Settled = d.cluster.ID(), d.settling.Settled()
	view.Failing, view.Slow = d.store.Err() != nil, d.store.Waited(d.clock.Now()) > d.cluster.Timing().Lease()/2
	d.voters.AddOpinions(view)
	return view
}

func (d *Decider) scheduleNext() {
	s, now := &d.schedule, d.clock.Now()
	s.restUntilBeat()
	s.dueBy(d.links.Deadline())
	s.dueBy(d.peers.Deadline())
	s.dueBy(d.monitors.Deadline())
	s.dueBy(d.store.Deadline())
	if !d.cluster.Joined() {
		s.dueBy(d.founding.Deadline())
		return
	}
	s.dueBy(now, s.again)
	s.dueBy(d.log.Deadline())
	s.dueBy(d.settling.Deadline())
	s.dueBy(d.fences.Deadline())
	s.dueBy(d.expiry.Deadline())
	s.dueBy(d.checks.Deadline())
	// A timer that is due already waits for the other deciders, and another Step would only spin.
	timer := d.log.TimerDue()
	s.dueBy(timer, timer > now)
}
