package monitor

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Config is what a monitor is started with.
type Config struct {
	Self apptree.HostName
	// File is the definition on disk. It counts only until the deciders send theirs.
	File *apptree.Definition
	// Deciders, if set, is used instead of the definition's list.
	Deciders []apptree.HostName
	Boot     link.Boot
	// MachineBoot is the Boot of a process identity on this host now.
	MachineBoot string
	PID         int
	Containment string
	// Release is the version of the program, and is only shown.
	Release string
	// Term is the lease as the guard remembers it; zero if there was no guard.
	Term lease.Term
	// Rejoin has the monitor stop its processes and forget its cluster.
	Rejoin bool
	// ReadyAtExec reports whether a process is ready as soon as it runs, which is for
	// its driver to say. Such readiness is not stored, so nothing waits for a second write.
	ReadyAtExec func(*apptree.Process) bool
}

// clock holds the latest time that an input has carried. Only Monitor sets it.
type clock struct{ now time.Duration }

// Monitor is not safe for concurrent use.
type Monitor struct {
	cfg       Config
	startedAt time.Duration
	// trouble and keysExpire come from the shell, and are only passed on.
	trouble    string
	keysExpire int64
	// effects holds those of the next Step's that come from no part.
	effects Effects

	clock      *clock
	outbox     *outbox
	store      *store
	membership *membership
	report     *report
	links      *deciderLinks
	goals      *goalSet
	copies     *copyTable
	timers     *timers
	fitness    *fitness
	lease      *hostLease
	guard      *guardState
	departure  *departure
	voter      *voter
	checks     *checks
	lifecycle  *lifecycle
	stopper    *reverseStopper
	enforcer   *leaseEnforcer
	reconciler *reconciler
	leftovers  *leftovers
}

// New starts a monitor on the contents of its store, and adopts what that lists.
func New(cfg Config, stored map[string][]byte, now time.Duration) (*Monitor, error) {
	contents, err := decodeStore(stored, cfg.File)
	if err != nil {
		return nil, err
	}
	m := assemble(cfg, contents, now)
	for _, r := range contents.records {
		m.lifecycle.adopt(r, cfg.MachineBoot, cfg.Rejoin)
	}
	if cfg.Rejoin {
		m.membership.forgetCluster()
	}
	m.links = newDeciderLinks(m.clock, cfg.Boot, m.Timing())
	m.redefined()
	m.beginRun(m.membership.run() + 1)
	m.enforcer.resume(cfg.Term)
	return m, nil
}

// assemble makes the parts, and gives each those that it uses.
func assemble(cfg Config, contents storeContents, now time.Duration) *Monitor {
	m := &Monitor{cfg: cfg, startedAt: now, clock: &clock{now}, outbox: &outbox{}}
	unsettled := &unsettledSet{}
	m.store = &store{clock: m.clock, log: m.outbox}
	m.membership = newMembership(cfg, contents, m.store, m.outbox)
	m.report = newReport(cfg.Self, cfg.File)
	m.goals = newGoalSet(unsettled)
	m.copies = newCopyTable()
	m.timers = newTimers(m.clock)
	m.fitness = newFitness(m.clock)
	m.lease = &hostLease{clock: m.clock}
	m.guard = newGuardState(m.clock, m.copies, m.outbox)
	m.departure = &departure{clock: m.clock}
	m.voter = &voter{self: cfg.Self}
	m.checks = newChecks(m.membership, m.report, m.outbox)
	m.lifecycle = &lifecycle{
		membership: m.membership, copies: m.copies, timers: m.timers, store: m.store, report: m.report,
		guard: m.guard, fitness: m.fitness, unsettled: unsettled, out: m.outbox, readyAtExec: cfg.ReadyAtExec,
	}
	m.stopper = &reverseStopper{membership: m.membership, lifecycle: m.lifecycle}
	m.enforcer = &leaseEnforcer{
		membership: m.membership, lease: m.lease, guard: m.guard, copies: m.copies,
		lifecycle: m.lifecycle, stopper: m.stopper, log: m.outbox,
	}
	m.reconciler = &reconciler{
		self: cfg.Self, goals: m.goals, unsettled: unsettled, copies: m.copies, lifecycle: m.lifecycle, checks: m.checks,
		starter: &starter{
			membership: m.membership, store: m.store, lease: m.lease, guard: m.guard, departure: m.departure, lifecycle: m.lifecycle,
		},
	}
	m.leftovers = &leftovers{
		rejoining: cfg.Rejoin, membership: m.membership, goals: m.goals, copies: m.copies, report: m.report, unsettled: unsettled,
	}
	return m
}

// Step does all that has become possible.
func (m *Monitor) Step(now time.Duration) Effects {
	m.advance(now)
	m.links.tick(now)
	m.timers.fire(m.lifecycle.timedOut)
	m.reconciler.settle()
	m.enforcer.evict()
	if m.departure.stopsAlone() {
		m.stopper.stopNext(m.copies.all(), fmt.Sprintf("host %s is shutting down", m.cfg.Self))
	}
	// The first report waits until the runner has looked at the adopted copies, or
	// it would call dead processes up.
	if !m.copies.awaitsRunner() || m.clock.now > m.startedAt+m.Timing().Grace() {
		m.report.setInfo(m.info())
		m.links.sendReport(m.report)
	}
	if epoch, due := m.lease.renewal(m.Timing(), m.enforcer.leaseNeeded()); due {
		m.links.sendRenewal(&wire.Renew{
			Cluster: m.membership.cluster(), Epoch: epoch, SentAt: m.clock.now, SeatedAt: m.membership.decidersSince(),
		})
	}

	out := m.effects
	m.effects = Effects{}
	m.outbox.moveTo(&out)
	out.Guard = m.guard.takeOrders(m.lease.term(), m.enforcer.watchdog())
	out.Inspect, out.Write, out.Packets = m.voter.takeInspection(), m.store.nextWrite(now), m.links.takePackets()
	out.ShutDown = m.departure.exitsWhenIdle() && m.Idle()
	return out
}

// Deadline returns when Step is next due.
func (m *Monitor) Deadline() time.Duration {
	due := m.lease.nextRenewal()
	sooner := func(at time.Duration, ok bool) {
		if ok {
			due = min(due, at)
		}
	}
	sooner(m.links.deadline())
	sooner(m.store.deadline())
	sooner(m.timers.deadline())
	for _, at := range slices.Concat(m.enforcer.deadlines(), m.guard.deadlines(), []time.Duration{m.departure.deadline(), m.fitness.deadline()}) {
		sooner(at, at > m.clock.now)
	}
	return due
}

// advance begins every input. It checks the lease first, so that the death of a
// copy after the lease's end is blamed on the lease and not on the process.
func (m *Monitor) advance(now time.Duration) {
	if stall := m.Timing().Stall(now - m.clock.now); stall > 0 {
		m.timers.postpone(stall)
	}
	m.clock.now = max(m.clock.now, now)
	m.enforcer.check()
}

func (m *Monitor) beginRun(number uint64) {
	m.membership.beginRun(number)
	m.report.beginRun(recovery.MonitorRun{Boot: number, ID: uint64(m.cfg.Boot)})
}

// redefined follows a change of the definition or of the deciders.
func (m *Monitor) redefined() {
	m.links.setDeciders(m.membership.deciders())
	m.enforcer.redefined()
	m.effects.Redefined = true
}

// takeGoals gives each part its share of a message of goals, unless that is
// stale, of another cluster, or under a definition that the monitor lacks.
func (m *Monitor) takeGoals(goals wire.Goals) {
	if m.membership.isForeign(goals.Cluster) || !m.goals.accepts(goals) {
		return
	}
	if !m.membership.hasDefinitionOf(goals) {
		if !m.membership.takeDefinition(goals) {
			return
		}
		m.redefined()
		m.lifecycle.amendAll()
	}
	m.goals.take(goals, m.Definition(), m.copies.all())
	m.lifecycle.expectRestarts(goals.Restarting, !m.departure.isLeaving())
	m.enforcer.takeEpoch(goals.Epoch, goals.Revoked)
	if goals.Leaving {
		m.departure.acknowledged()
	}
	if goals.Nacked && m.departure.force() {
		m.outbox.warn("this host missed the vote on a forced commit, and shuts down")
		m.StopAll(m.clock.now, false)
	}
	m.voter.consider(goals.Proposal, m.Definition())
	if m.membership.takeDeciders(goals.Deciders) {
		m.redefined()
	}
}

// info gathers what the report says of the monitor and its host.
func (m *Monitor) info() wire.MonitorInfo {
	view := m.enforcer.view(m.departure.isLeaving())
	view.Unfit = m.store.fault(m.Timing()) != ""
	return wire.MonitorInfo{
		Cluster: m.membership.cluster(), DefinedAt: m.membership.definedAt(),
		PID: m.cfg.PID, GuardPID: m.guard.processID(), Containment: m.cfg.Containment, Release: m.cfg.Release,
		Lease: view, Fault: m.fault(), Vote: m.voter.lastVote(), KeysExpire: m.keysExpire, Trouble: m.trouble,
		Rules:     recovery.NewestRules(),
		Condition: &recovery.Condition{Lacks: m.fitness.lacks(m.copies.isStarting), Unguarded: m.guard.whyAbsent()},
	}
}

// fault says why the monitor can start nothing, or nothing that needs a lease.
func (m *Monitor) fault() string { return cmp.Or(m.store.fault(m.Timing()), m.guard.whyUnprotected()) }

// Definition returns the newest definition that the monitor knows.
func (m *Monitor) Definition() *apptree.Definition { return m.membership.definition() }

// Timing returns the timeouts in force.
func (m *Monitor) Timing() lease.Timing { return m.membership.timing() }

// Deciders returns those to keep connected to.
func (m *Monitor) Deciders() []apptree.HostName { return m.membership.deciders() }

// Endpoints returns where the deciders listen.
func (m *Monitor) Endpoints() map[apptree.HostName]string { return m.membership.endpoints() }

// Idle reports whether none of the host's processes runs.
func (m *Monitor) Idle() bool { return m.copies.allGone() }

// Runs reports whether a copy of the process is on this host, or is being started here.
func (m *Monitor) Runs(name apptree.Name) bool { return m.copies.live(name) != nil }

// Running returns the definition of a job that has been let run and has neither ended nor
// been told to stop, or else nil. It also reports whether the job is ready.
func (m *Monitor) Running(id job.ID) (spec *apptree.Process, ready bool) {
	c := m.copies.live(id.Name)
	if c == nil || c.ID != id || c.stage != running || c.hasEnded() {
		return nil, false
	}
	return m.lifecycle.spec(c), c.Ready
}

// Recorded lists the newest job of each process that the monitor has a record of.
func (m *Monitor) Recorded() []job.Recorded { return m.copies.recorded() }
