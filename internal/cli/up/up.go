// Package up runs a whole cluster on one machine: it starts the monitors and
// deciders as separate processes, keeps them running, and shows what happens.
package up

import (
	"context"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"coppice/apptree"
	"coppice/internal/net/keys"
	"coppice/internal/sys/reserve"
	"coppice/internal/sys/spawn"
	"coppice/internal/sys/statedir"
)

const (
	// oomScore is that of the daemons.
	oomScore      = -900
	maxProcessors = 4
	// spareThreads leaves room for the system calls that block at one time.
	spareThreads = 12
)

// Options says what to run.
type Options struct {
	// File is the path of Definition.
	File       string
	Definition *apptree.Definition
	State      string
	// Deciders is zero to keep those that the state folder, or else the file, has.
	Deciders int
	// HTTP is where the live page is served; empty for nowhere.
	HTTP string
	// Show is called for one line at a time, and may be slow.
	Show func(Line)
}

// session is one run.
type session struct {
	folder *folder
	def    *apptree.Definition
	screen *screen
	fleet  *fleet
	// adopting says that an earlier run's daemons or guards were still there.
	adopting bool
	// founding says that the state folder held no cluster.
	founding bool
	// announced says that the user knows that the definition is being replaced.
	announced bool
	// haltedAt is the log entry by which the deciders had stopped everything.
	haltedAt uint64
	signals  chan os.Signal
}

// Run supervises until a signal comes, and then stops everything. If it ends
// because a daemon cannot start at first, it leaves the applications running.
func Run(o Options) error {
	s := &session{def: o.Definition, signals: make(chan os.Signal, 8)}
	signal.Notify(s.signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(s.signals, syscall.SIGHUP)
	}
	// A reader that goes away must not end the supervision.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	// This process must outlive whatever the applications use up.
	spawn.AvoidOOMKiller(oomScore, false)
	runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), maxProcessors))
	reserve.Threads(maxProcessors + spareThreads)

	var err error
	if s.folder, err = openFolder(o.State); err != nil {
		return err
	}
	defer s.folder.lock.Release()
	listener, err := listenHTTP(o.HTTP)
	if err != nil {
		return err
	}
	s.screen = newScreen(o.Show)
	defer s.screen.close()
	if err := s.prepare(o); err != nil {
		return err
	}
	if listener != nil {
		defer s.servePage(listener).stop()
	}
	if err := s.supervise(); err != nil {
		return err
	}
	s.screen.note("everything has stopped")
	return nil
}

// prepare refuses what it must before it changes anything.
func (s *session) prepare(o Options) error {
	f := s.folder
	leftovers, err := findLeftovers(f.dir)
	if err != nil {
		return err
	}
	defer leftovers.close()
	earlier := f.record.File
	s.founding = !f.hasStores()
	if err := f.plan(o); err != nil {
		return err
	}
	if err := f.install(o.Definition); err != nil {
		return err
	}
	if s.adopting = len(leftovers) > 0 || anyGuard(f.dir); len(leftovers) > 0 {
		s.screen.note("replacing the daemons that an earlier `coppice up` left; applications keep running")
		leftovers.end()
	}
	if _, err := f.assignPorts(); err != nil {
		return err
	}
	if earlier != "" && earlier != f.record.File {
		s.screen.note("the state folder last ran %s, which %s now replaces; to run both, give each its own --state DIR", earlier, f.record.File)
	}
	s.screen.note("running %s with deciders %s, and state in %s", o.File, join(f.deciders()), f.dir)
	s.fleet, err = newFleet(f, s.screen, o.Definition.HostOrder)
	return err
}

func (s *session) supervise() error {
	output, err := followOutput(s.folder.dir, s.fleet.hosts(), s.screen)
	if err != nil {
		return err
	}
	defer output.finish()
	events := followEvents(s.folder.dir, s.screen, &s.haltedAt)
	defer events.stop()
	defer start(func(ctx context.Context) {
		keys.KeepRenewed(ctx, s.folder.keys(), func(err error) { s.screen.note("cannot renew the certificates: %v", err) })
	}).stop()
	defer start(s.fleet.trimLogs).stop()
	defer start(s.keepFolder).stop()
	defer s.fleet.stop(statedir.Decider, statedir.Monitor)

	s.fleet.start(statedir.Decider)
	steering := start(s.steer)
	select {
	case <-s.signals:
		steering.stop()
		return s.shutDown(events)
	case err := <-s.fleet.failed:
		steering.stop()
		if s.adopting || s.fleet.started(statedir.Monitor) {
			s.screen.note("any application that runs is left running, and the next `coppice up` adopts it")
		}
		return err
	}
}

// task is a goroutine that can be stopped.
type task struct {
	cancel context.CancelFunc
	done   chan struct{}
}

func start(work func(context.Context)) task {
	ctx, cancel := context.WithCancel(context.Background())
	t := task{cancel, make(chan struct{})}
	go func() {
		defer close(t.done)
		work(ctx)
	}()
	return t
}

func (t task) stop() {
	t.cancel()
	<-t.done
}

func join(names []apptree.HostName) string {
	words := make([]string, len(names))
	for i, name := range names {
		words[i] = string(name)
	}
	return strings.Join(words, ", ")
}
