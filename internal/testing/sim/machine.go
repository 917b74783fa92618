package sim

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

// machine is one host: a clock, two disks, three daemons and a process table.
type machine struct {
	w    *world
	name apptree.HostName
	// fastBy is by how many parts in a million its clock runs fast.
	fastBy   time.Duration
	on       bool
	frozen   bool
	thawedAt time.Duration
	// retired says that it stays off, and deciderLost that its decider does.
	retired, deciderLost bool
	boots                int
	onSince              time.Duration

	decider *deciderNode
	monitor *monitorNode
	guard   *guardNode
	// file is the definition that its daemons are started with.
	file *apptree.Definition
	// monitorWiped says that its monitor has once been left with that file alone.
	monitorWiped             bool
	deciderDisk, monitorDisk *disk
	processes                map[job.ID]*process
	watchdog                 watchdog
	// movable holds those of its processes that need a lease.
	movable []*process
	// leaseEnds holds how far a majority has granted each epoch, by the clock of this boot.
	leaseEnds map[uint64]time.Duration
	// lastAsked is the last epoch that its monitor has asked for.
	lastAsked uint64
	// resetExcusedAt is when its watchdog last went unfed for a good reason.
	resetExcusedAt time.Duration
	// rules are the newest that its decider's release knows.
	rules recovery.Rules
	sickness
	// onDecision, if set, strikes when its decider next applies an entry.
	onDecision func()
	// thawed holds what happens when it is no longer frozen.
	thawed []func()
}

func newMachine(w *world, name apptree.HostName) *machine {
	m := &machine{w: w, name: name, file: w.def, fastBy: pick[time.Duration](w.rng, 0, maxDrift, w.upTo(maxDrift))}
	m.deciderDisk, m.monitorDisk, m.processes = newDisk(m), newDisk(m), map[job.ID]*process{}
	m.rules = recovery.NewestRules()
	if w.plan.oldRelease && w.now == 0 && w.chance(70) {
		m.rules = recovery.FirstRules
	}
	return m
}

// clock begins anew at each boot.
func (m *machine) clock() time.Duration {
	up := m.w.now - m.onSince
	return time.Second + up + up*m.fastBy/1_000_000
}

// until returns how long it is until the clock shows at.
func (m *machine) until(at time.Duration) time.Duration {
	left := min(at-m.clock(), time.Hour)
	if left <= 0 {
		return 0
	}
	return left*1_000_000/(1_000_000+m.fastBy) + 2
}

func (m *machine) bootID() string { return fmt.Sprintf("%s/%d", m.name, m.boots) }

// after is for what happens on the machine itself: never once it has lost
// power, and late while it is frozen.
func (m *machine) after(d time.Duration, run func()) {
	boots := m.boots
	m.w.after(d, func() {
		switch {
		case !m.on || m.boots != boots:
		case m.frozen:
			m.thawed = append(m.thawed, run)
		default:
			run()
		}
	})
}

func (m *machine) powerOn() {
	if m.on || m.retired {
		return
	}
	m.w.logf("%s powers on", m.name)
	m.on, m.onSince, m.leaseEnds = true, m.w.now, map[uint64]time.Duration{}
	m.boots++
	m.after(m.w.brief(), m.startDecider)
	m.after(m.w.brief(), m.startMonitor)
}

func (m *machine) powerOff(why string) {
	if !m.on {
		return
	}
	m.w.logf("%s loses power: %s", m.name, why)
	m.on, m.frozen, m.thawed, m.watchdog = false, false, nil, watchdog{}
	m.killDecider()
	m.killMonitor()
	m.killGuard()
	for _, p := range m.sortedProcesses() {
		p.vanish()
	}
	clear(m.processes)
}

func (m *machine) powerCycle(why string, off time.Duration) {
	m.powerOff(why)
	m.w.after(off, m.powerOn)
}

func (m *machine) thaw() {
	if !m.frozen {
		return
	}
	m.w.logf("%s thaws", m.name)
	m.frozen = false
	for _, run := range m.thawed {
		m.after(0, run)
	}
	m.thawed = nil
	m.w.net.changed(m.w)
}

func (m *machine) sortedProcesses() []*process {
	return slices.SortedFunc(maps.Values(m.processes), func(a, b *process) int { return a.handle.Main.PID - b.handle.Main.PID })
}

// daemon is what the three have in common: they can die, be paused, and sleep
// until a deadline.
type daemon struct {
	m      *machine
	peer   wire.Peer
	boot   link.Boot
	dead   bool
	paused bool
	inbox  []func()
	// step runs the core, and returns its next deadline.
	step    func() time.Duration
	wakeAt  time.Duration
	alarmed bool
}

func (m *machine) newDaemon(peer wire.Peer) daemon {
	m.w.lastBoot++
	return daemon{m: m, peer: peer, boot: m.w.lastBoot << 40}
}

// after gives the daemon an input, and then a step.
func (d *daemon) after(delay time.Duration, input func()) {
	d.m.after(delay, func() { d.take(input) })
}

func (d *daemon) take(input func()) {
	switch {
	case d.dead:
	case d.paused:
		d.inbox = append(d.inbox, input)
	default:
		if w := d.m.w; w.plan.vast && d.peer.IsDecider() {
			defer w.meter.time()()
		}
		if input(); !d.dead && !d.paused {
			d.sleepUntil(d.step())
		}
	}
}

func (d *daemon) sleepUntil(at time.Duration) {
	if d.dead || d.alarmed && d.wakeAt <= at {
		return
	}
	d.alarmed, d.wakeAt = true, at
	d.m.after(d.m.until(at), func() {
		if d.alarmed && d.wakeAt == at {
			d.alarmed = false
			d.take(func() {})
		}
	})
}

func (d *daemon) pause(length time.Duration) {
	d.m.w.logf("%s is paused for %s", d.peer, length)
	d.paused = true
	d.m.w.net.changed(d.m.w)
	d.m.w.after(length, d.resume)
}

func (d *daemon) resume() {
	if !d.paused || d.dead {
		return
	}
	d.m.w.logf("%s resumes", d.peer)
	d.paused = false
	for _, input := range d.inbox {
		d.after(0, input)
	}
	d.inbox = nil
	d.after(0, func() {})
	d.m.w.net.changed(d.m.w)
}

func (d *daemon) running() bool { return !d.dead && !d.paused && !d.m.frozen }

// disk holds one store. A write is atomic; one that is cut short is either there or not.
type disk struct {
	w      *world
	m      *machine
	id     string
	data   map[string][]byte
	flight writebatch.Changes
	full   bool
	// Each write takes slowBy longer, and the next one stall.
	slowBy, stall time.Duration
	// trap, if set, is sprung at the next write: just before or after it lands,
	// or just after the core has acted on it.
	trap func()
}

var errDiskFull = errors.New("no space left on device")

func newDisk(m *machine) *disk {
	return &disk{w: m.w, m: m, id: fmt.Sprintf("store-%x", m.w.rng.Uint64()), data: map[string][]byte{}}
}

func (k *disk) fill(length time.Duration) {
	k.w.logf("a disk on %s is full (the decider's: %v)", k.m.name, k == k.m.deciderDisk)
	k.full = true
	k.w.after(length, func() { k.full = false })
}

func (k *disk) write(d *daemon, changes writebatch.Changes, done func(error)) {
	if changes == nil {
		return
	}
	w := k.w
	if k.flight != nil {
		w.fail("%s writes while a write is under way", d.peer)
	}
	k.flight = changes
	w.meter.writes++
	takes := w.brief() + k.slowBy + k.stall
	k.stall = 0
	d.m.after(takes, func() {
		if d.dead {
			return
		}
		trap, moment := k.trap, w.rng.IntN(3)
		if k.trap = nil; trap != nil && moment == 0 {
			k.flight = nil
			// A trap spares a daemon whose death the promises do not allow just now.
			if trap(); d.dead {
				return
			}
			k.flight = changes
		}
		var err error
		if k.full {
			err = errDiskFull
		}
		k.land(!k.full || w.chance(20))
		if trap != nil && moment == 1 {
			trap()
		}
		if d.take(func() { done(err) }); trap != nil && moment == 2 {
			trap()
		}
	})
}

// land ends the write under way.
func (k *disk) land(succeeds bool) {
	for key, value := range k.flight {
		switch {
		case !succeeds:
		case value == nil:
			delete(k.data, key)
		case key == "definition" && k.w.plan.vast:
			k.data[key] = nil // a thousand copies would not fit, and no monitor restarts
		default:
			k.data[key] = value
		}
	}
	if _, written := k.flight[voteKey]; written {
		k.w.oracle.consensus.checkVote(k.m)
	}
	if _, written := k.flight[longestKey]; written {
		k.w.oracle.grants.checkLongest(k.m)
	}
	k.flight = nil
}

// interrupt is the death of the writer.
func (k *disk) interrupt() {
	if k.flight != nil {
		k.w.paths.count(CrashDuringWrite)
		k.land(k.w.chance(50))
	}
}
