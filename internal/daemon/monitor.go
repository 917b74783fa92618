package daemon

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"go.uber.org/zap"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/core/monitor"
	"coppice/internal/daemon/guard"
	"coppice/internal/daemon/revive"
	"coppice/internal/net/transport"
	"coppice/internal/run/driver/registry"
	"coppice/internal/run/host"
	"coppice/internal/run/jobdir"
	"coppice/internal/run/runner"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/hostnet"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/version"
)

// gather is how long news of processes may wait while many are starting.
const gather = 50 * time.Millisecond

var errMissedVote = errors.New("forced shutdown: this host missed the vote on a forced commit")

// monitorShell runs a monitor's core, with its runner and its guard.
type monitorShell struct {
	*shell
	core   *monitor.Monitor
	folder jobdir.Mender
	runner *runner.Runner
	guard  *guard.Client
	// network is nil until some process has needed it watched.
	network  *hostnet.Watcher
	shutDown bool
	// idle holds those who wait for every process to be gone.
	idle []chan struct{}
	// reads has a token for each log that is being read.
	reads  chan struct{}
	orders orderHistory
}

// RunMonitor runs a monitor until ctx ends. It leaves the host's processes running.
func RunMonitor(ctx context.Context, o Options, log *zap.Logger) (err error) {
	s, stored, err := openShell(statedir.Monitor, o, log)
	if err != nil {
		return err
	}
	defer s.close()
	o = s.options
	m := &monitorShell{shell: s, reads: make(chan struct{}, maxReads), folder: jobdir.Mender{Folder: jobdir.Folder(s.files.Folder())}}
	var revival *revive.Command
	if !o.Supervised {
		if revival, err = revive.Self(); err != nil {
			return err
		}
		revival.Args = slices.DeleteFunc(slices.Clone(revival.Args), func(arg string) bool { return arg == "--rejoin" || arg == "--rejoin=true" })
	}
	var greeting guard.Greeting
	if m.guard, greeting, err = guard.Attach(ctx, statedir.FilesOf(s.options.State, statedir.Guard, o.Host), revival, log); err != nil {
		return err
	}
	started := false
	defer func() {
		// After any other end, a panic included, the guard restarts the monitor.
		// A first start that fails is left to whoever is watching it.
		if ctx.Err() != nil || errors.As(err, &usageError{}) || err != nil && !started && m.guard.Spawned() {
			m.guard.SayGoodbye()
		}
		m.guard.Close()
	}()
	_, _ = m.folder.Mend() // the runner or the upkeep says what is still wrong
	m.runner, err = runner.New(host.Config{
		Host: o.Host, Dir: s.files.Folder(), WorkDir: o.workDir(), Log: log, NoCgroups: o.NoCgroups,
		Keep: m.guard.Keep, Kept: greeting.Kept, ForkAhead: true, Trial: len(o.Local) > 0,
	}, registry.Kinds)
	if err != nil {
		return err
	}
	defer m.runner.Close()
	if err := m.start(stored, greeting); err != nil {
		return err
	}
	started = true
	s.helpers.Go(func() { revive.Watch(s.ctx, statedir.FilesOf(s.options.State, statedir.Decider, o.Host), log) })
	log.Info("started", zap.String("version", version.This().Version), zap.String("containment", m.runner.Containment()), zap.Int("guard", greeting.PID))
	return m.loop(ctx)
}

func (m *monitorShell) start(stored map[string][]byte, greeting guard.Greeting) (err error) {
	o := m.options
	m.core, err = monitor.New(monitor.Config{
		Self: o.Host, File: o.File, Deciders: o.localNames(), Boot: m.boot, MachineBoot: detector.BootID(), PID: os.Getpid(),
		Containment: m.runner.Containment(), Term: greeting.Term, Rejoin: o.Rejoin, Release: version.This().Version,
		ReadyAtExec: registry.Kinds.ReadyAtExec,
	}, stored, clock.Now())
	if err != nil {
		return m.unreadable(err)
	}
	if o.File.Hosts[o.Host] == nil {
		if err := o.checkListed(statedir.Monitor, m.core.Definition().HostOrder); err != nil {
			return err
		}
	}
	m.keys.watch(m.coreLoop, m.core.KeysExpire)
	m.core.GuardConnected(clock.Now(), greeting.PID, greeting.Jobs)
	if err := m.openMesh(transport.Config{Silence: m.core.Timing().Silence()}); err != nil {
		return err
	}
	socket, err := m.serveLocal(m.handle)
	if err != nil {
		return err
	}
	m.accountForLeftovers(greeting.Jobs)
	m.beginUpkeep(socket.mend, m.folderRepair())
	return nil
}

// folderRepair keeps the folder of FIFOs, logs and notes fit for new starts.
func (m *monitorShell) folderRepair() func() error {
	notesDue := true
	return func() error {
		notesLost, err := m.folder.Mend()
		if notesDue = notesDue || notesLost; !notesDue || err != nil {
			return err
		}
		recorded := make(chan []job.Recorded, 1)
		select {
		case m.calls <- func() { recorded <- m.core.Recorded() }:
			err = m.runner.RestoreNotes(<-recorded)
			notesDue = err != nil
		case <-m.upkeep.ctx.Done():
		}
		return err
	}
}

func (m *monitorShell) loop(ctx context.Context) error {
	timer, err := clock.NewTimer()
	if err != nil {
		return err
	}
	defer timer.Close()
	var gathered <-chan time.Time
	for {
		// Take the waiting news before a timeout fires: it may hold the heartbeat that averts it.
		if gathered != nil && clock.Now() >= m.core.Deadline() {
			gathered = m.hearRunner()
		}
		if m.step(); m.shutDown {
			m.flush(m.core, m.step)
			return errMissedVote
		}
		timer.Set(m.core.Deadline())
		events := m.runner.Events()
		if gathered != nil {
			events = nil
		}
		select {
		case <-timer.C:
		case <-gathered:
			gathered = m.hearRunner()
		case event := <-m.peers.mesh.Events():
			m.peers.deliver(m.core, event)
		case event := <-events:
			m.happened(event)
			gathered = m.hearRunner()
		case news := <-m.guard.News():
			m.hearGuard(news)
		case err := <-m.stored:
			m.written(m.core, err)
		case f := <-m.calls:
			f()
		case <-m.troubles.changed:
			m.core.Troubled(clock.Now(), m.troubles.String())
		case <-m.upkeep.ousted:
			return errOusted
		case <-ctx.Done():
			m.flush(m.core, m.step)
			m.log.Info("stopped, leaving the processes running")
			return nil
		}
	}
}

// hearRunner takes the events that wait. While many are starting it returns when to
// take the next, so that many share one write, one report and one log entry.
func (m *monitorShell) hearRunner() (gathered <-chan time.Time) {
	events := m.runner.Events()
	for range min(len(events), batch) {
		m.happened(<-events)
	}
	if m.runner.Crowded() && len(events) == 0 {
		return time.After(gather)
	}
	return nil
}

func (m *monitorShell) happened(event job.Event) {
	m.core.Happened(clock.Now(), event)
	if event.What == job.Empty {
		m.guard.Drop(event.ID)
	}
}

func (m *monitorShell) hearGuard(news guard.News) {
	now := clock.Now()
	switch {
	case news.Lost:
		m.core.GuardLost(now)
	case news.Attached != nil:
		m.core.GuardConnected(now, news.Attached.PID, news.Attached.Jobs)
	default:
		m.core.GuardFault(now, news.Fault)
		if news.Protected != nil {
			m.core.Protected(now, *news.Protected)
		}
	}
}

func (m *monitorShell) step() {
	out := m.core.Step(clock.Now())
	for _, action := range out.Actions {
		if len(m.options.Local) > 0 && action.HostAddress != "" {
			action.HostAddress = "127.0.0.1"
		}
		m.runner.Do(action)
	}
	for _, order := range out.Guard {
		if order.Watchdog == nil || len(m.options.Local) == 0 {
			m.guard.Order(order)
		}
	}
	m.carryOut(out.Packets, out.Write, out.Notes, out.Warnings)
	for peer, why := range out.Refused {
		m.peers.drop(peer, why)
	}
	if out.Redefined {
		m.runner.Follow(m.core.Definition())
		m.followNetwork()
		m.peers.follow(m.options.localized(m.core.Endpoints()), m.core.Timing())
	}
	if out.Inspect != nil {
		m.helpers.Go(func() { m.inspect(*out.Inspect) })
	}
	for _, query := range out.Queries {
		m.answerQuery(query)
	}
	m.shutDown = out.ShutDown
	if len(m.idle) > 0 && m.core.Idle() && m.core.NoLeftovers() {
		for _, waiter := range m.idle {
			close(waiter)
		}
		m.idle = nil
	}
}
