// Package monitor is the logic of a monitor: it reports what happens on its
// host, makes the host match its goals, and holds the host's lease. It decides
// nothing, and restarts nothing by itself.
//
// It does no I/O and reads no clock. Tell it what happened, then call Step and
// carry out the Effects; call Step again at the Deadline.
package monitor

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

// Config is what a monitor is started with.
type Config struct {
	Self apptree.HostName
	// File is the definition on disk. It counts only until the deciders send theirs.
	File *apptree.Definition
	// Deciders, if set, stands in for the definition's list.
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

// Effects is the work that a Step leaves to the shell.
type Effects struct {
	Packets []wire.Packet
	// Write is one transaction for the store. Answer it with Stored.
	Write   writebatch.Changes
	Actions []job.Action
	Guard   []GuardOrder
	Inspect *Inspection
	Queries []Query
	// Redefined says that Definition, Timing or Endpoints may have changed.
	Redefined bool
	// ShutDown says that the monitor is to exit, and be started again.
	ShutDown bool
	// Refused holds a reason for each peer that sent what it had no right to.
	Refused map[wire.Peer]string
	// Notes and Warnings are for the daemon's own log.
	Notes, Warnings []string
}

// Query is a decider's question for the shell.
type Query struct {
	From wire.Peer
	wire.Query
}

// Monitor is not safe for concurrent use.
type Monitor struct {
	cfg       Config
	now       time.Duration
	startedAt time.Duration
	lamport   uint64
	out       Effects
	links     *wire.Links
	journal   writebatch.Batcher

	trouble string
	fitness fitness

	def   *apptree.Definition
	saved savedState
	// told says that this run has had whole goals, and index is how recent its goals are.
	told  bool
	index uint64
	goals map[apptree.Name]recovery.Goal

	copies map[apptree.Name]*instance
	// unsettled holds the processes whose copy may not match the goal.
	unsettled map[apptree.Name]bool
	// adopting holds the adopted copies of which the runner has not spoken yet.
	adopting map[job.ID]bool
	// timed holds the copies that have a deadline, none of which is before nextDue.
	timed   map[apptree.Name]*instance
	nextDue time.Duration
	watches map[apptree.Name]*watch

	row     wire.Row
	changes wire.RowChanges

	tenancy
	guardState
	departure
	// startOrder is the definition's, once it has been needed.
	startOrder []apptree.Name
	keysExpire int64
	// former holds those that have been its deciders since the last Step.
	deciders, former []apptree.HostName
	// considering is the proposal last put to the shell, and vote the last answer.
	considering uint64
	vote        wire.Vote
}

// New starts a monitor on the contents of its store, and adopts what that lists.
func New(cfg Config, stored map[string][]byte, now time.Duration) (*Monitor, error) {
	m := &Monitor{
		cfg: cfg, now: now, startedAt: now, def: cfg.File,
		goals: map[apptree.Name]recovery.Goal{}, copies: map[apptree.Name]*instance{},
		unsettled: map[apptree.Name]bool{}, timed: map[apptree.Name]*instance{}, watches: map[apptree.Name]*watch{},
		adopting:   map[job.ID]bool{},
		tenancy:    tenancy{movable: map[apptree.Name]*instance{}, nextBeat: now},
		guardState: guardState{guardLostAt: now},
	}
	m.row.Take(wire.Report{Whole: true})
	m.row.Host, m.row.Monitor.FileDigest = cfg.Self, cfg.File.Digest()
	if err := m.load(stored); err != nil {
		return nil, err
	}
	m.links = link.New[wire.Peer, wire.Message](cfg.Boot, m.Timing().Resend())
	m.redefined()
	m.beginRun(m.saved.Boot + 1)
	m.resumeLease()
	return m, nil
}

func (m *Monitor) beginRun(boot uint64) {
	m.saved.Boot = boot
	m.save()
	m.row.Run, m.changes.Whole = recovery.MonitorRun{Boot: boot, ID: uint64(m.cfg.Boot)}, true
}

// Definition returns the newest definition that the monitor knows.
func (m *Monitor) Definition() *apptree.Definition { return m.def }

// Timing returns the timeouts in force.
func (m *Monitor) Timing() lease.Timing { return lease.Timing(m.def.Cluster.Lease) }

// Deciders returns those to keep connected to.
func (m *Monitor) Deciders() []apptree.HostName { return m.deciders }

func (m *Monitor) isDecider(name apptree.HostName) bool { return slices.Contains(m.deciders, name) }

// Endpoints returns where the deciders listen.
func (m *Monitor) Endpoints() map[apptree.HostName]string {
	endpoints := map[apptree.HostName]string{}
	for _, name := range m.deciders {
		endpoints[name] = m.saved.Deciders.Endpoints[name]
		if host := m.def.Hosts[name]; endpoints[name] == "" && host != nil {
			endpoints[name] = host.Endpoint()
		}
	}
	return endpoints
}

func (m *Monitor) redefined() {
	m.former, m.startOrder = append(m.former, m.deciders...), nil
	switch {
	case len(m.saved.Deciders.Endpoints) > 0:
		m.deciders = slices.Sorted(maps.Keys(m.saved.Deciders.Endpoints))
	case len(m.cfg.Deciders) > 0:
		m.deciders = m.cfg.Deciders
	default:
		m.deciders = m.def.Cluster.Deciders
	}
	m.takesMovable, m.nextBeat, m.out.Redefined = takesMovable(m.def, m.cfg.Self), m.now, true
}

// forgetFormer waits for the Step, as the shell's hanging up does. A decider that
// left the list and came back in between keeps its connection, and so needs its link.
func (m *Monitor) forgetFormer() {
	for _, name := range m.former {
		if !m.isDecider(name) {
			m.links.Forget(wire.DeciderOn(name))
		}
	}
	m.former = nil
}

// advance also looks at the lease, so that whatever is heard of a movable
// process after the lease has ended is put down to that.
func (m *Monitor) advance(now time.Duration) {
	if stall := m.Timing().Stall(now - m.now); stall > 0 {
		for _, c := range m.timed {
			c.excuse(stall)
		}
	}
	m.now = max(m.now, now)
	m.watchLease()
}

// Connected says that a connection to that run of a decider has come up.
func (m *Monitor) Connected(now time.Duration, peer wire.Peer, boot link.Boot) {
	m.advance(now)
	m.links.Connected(now, peer, boot)
	m.nextBeat = now
}

// Disconnected says that the connection to a decider is gone.
func (m *Monitor) Disconnected(now time.Duration, peer wire.Peer) {
	m.advance(now)
	m.links.Disconnected(peer)
}

// Receive takes a frame from a peer whose identity the shell has verified.
func (m *Monitor) Receive(now time.Duration, peer wire.Peer, frame wire.Frame) {
	m.advance(now)
	if frame.Message != nil {
		if err := frame.Message.CheckSender(peer); err != nil {
			m.out.Refused = map[wire.Peer]string{peer: err.Error()}
			return
		}
	}
	message, ok := m.links.Receive(now, peer, frame)
	if !ok {
		return
	}
	m.lamport = max(m.lamport, message.Lamport) + 1
	switch {
	case message.Grant != nil:
		m.granted(peer.Host(), *message.Grant)
	case message.Goals != nil:
		m.takeGoals(*message.Goals)
	case message.Behind != nil:
		m.catchUp(peer, *message.Behind)
	case message.Query != nil:
		m.out.Queries = append(m.out.Queries, Query{peer, *message.Query})
	}
}

func (m *Monitor) catchUp(peer wire.Peer, behind wire.Behind) {
	switch {
	case m.saved.Cluster != "" && m.saved.Cluster != behind.Cluster:
		m.warn("%s belongs to another cluster than this monitor, and is not obeyed; "+
			"if that cluster was founded anew, restart the monitor with --rejoin to stop its processes and join", peer)
	case behind.Boot >= m.saved.Boot:
		m.beginRun(behind.Boot + 1)
	}
}

// Stored answers the Write of an earlier Step.
func (m *Monitor) Stored(now time.Duration, err error) {
	m.advance(now)
	failed := m.journal.Err() != nil
	m.journal.Done(now, err)
	if err != nil && !failed {
		m.warn("%s", m.fault())
	} else if err == nil && failed {
		m.note("the store can be written again")
	}
}

// KeysExpire says when this monitor's certificate does, in Unix time.
func (m *Monitor) KeysExpire(now time.Duration, at int64) {
	m.advance(now)
	m.keysExpire = at
}

// Troubled says what ails this monitor, for status to show; empty for nothing.
func (m *Monitor) Troubled(now time.Duration, trouble string) {
	m.advance(now)
	m.trouble = trouble
}

// Reply answers one of the Queries of an earlier Step.
func (m *Monitor) Reply(now time.Duration, to wire.Peer, reply wire.Query) {
	m.advance(now)
	m.links.Send(m.now, to, wire.Message{Lamport: m.lamport, Reply: &reply})
}

// Flush has all changes written at once, and reports whether nothing more can be.
func (m *Monitor) Flush() bool {
	m.journal.Sync()
	return m.journal.Clean() || m.journal.Err() != nil
}

// Step does all that has become possible.
func (m *Monitor) Step(now time.Duration) Effects {
	m.advance(now)
	m.forgetFormer()
	m.links.Tick(now)
	m.fireTimers()
	m.settle()
	m.evict()
	m.leave()
	// The first report waits for the runner, or it would call dead processes up.
	if len(m.adopting) == 0 || m.now > m.startedAt+m.Timing().Grace() {
		m.report()
	}
	m.renew()
	m.tellGuard()

	m.out.Write, m.out.Packets = m.journal.Next(now), m.links.Packets()
	out := m.out
	m.out = Effects{}
	return out
}

// Deadline returns when Step is next due.
func (m *Monitor) Deadline() time.Duration {
	due := m.nextBeat
	sooner := func(at time.Duration, ok bool) {
		if ok {
			due = min(due, at)
		}
	}
	sooner(m.links.Deadline())
	sooner(m.journal.Deadline())
	sooner(m.nextDue, len(m.timed) > 0)
	for _, at := range slices.Concat(m.leaseDeadlines(), m.guardDeadlines(), []time.Duration{m.aloneAt, m.fitness.due}) {
		sooner(at, at > m.now)
	}
	return due
}

// report sends each change at once, and the whole row to a decider that is new to it.
func (m *Monitor) report() {
	info := wire.MonitorInfo{
		Cluster: m.saved.Cluster, DefinedAt: m.saved.DefinedAt, FileDigest: m.row.Monitor.FileDigest,
		PID: m.cfg.PID, GuardPID: m.guardPID, Containment: m.cfg.Containment, Release: m.cfg.Release,
		Lease: m.leaseView(), Fault: m.fault(), Vote: m.vote, KeysExpire: m.keysExpire, Trouble: m.trouble,
		Rules: recovery.NewestRules(), Condition: m.condition(),
	}
	if info != m.row.Monitor {
		m.row.Monitor, m.changes.Monitor = info, true
	}
	fresh := m.links.Fresh()
	if !m.changes.Empty() {
		m.row.Seq++
		report := m.row.Report(&m.changes)
		m.changes = wire.RowChanges{}
		for _, name := range m.Deciders() {
			if peer := wire.DeciderOn(name); !slices.Contains(fresh, peer) {
				m.send(peer, &report)
			}
		}
	}
	for _, peer := range append(fresh, m.links.Fresh()...) {
		whole := m.row.Whole()
		m.send(peer, &whole)
	}
}

func (m *Monitor) send(peer wire.Peer, report *wire.Report) {
	m.lamport++
	m.links.Send(m.now, peer, wire.Message{Lamport: m.lamport, Report: report})
}

// fault says why the monitor can start nothing, or nothing movable.
func (m *Monitor) fault() string { return cmp.Or(m.storeFault(), m.whyUnprotected()) }

func (m *Monitor) storeFault() string {
	if err := m.journal.Err(); err != nil {
		return fmt.Sprintf("its monitor starts nothing while its store cannot be written; free or repair the disk (%v)", err)
	}
	if m.journal.Waited(m.now) > max(m.Timing().Lease(), time.Second) {
		return "its monitor starts nothing while a write to its store hangs; check the disk"
	}
	return ""
}

func (m *Monitor) note(format string, args ...any) {
	m.out.Notes = append(m.out.Notes, fmt.Sprintf(format, args...))
}

func (m *Monitor) warn(format string, args ...any) {
	m.out.Warnings = append(m.out.Warnings, fmt.Sprintf(format, args...))
}
