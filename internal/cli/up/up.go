// Package up is `coppice up`: it runs a whole cluster on one machine. It starts the
// monitors and deciders as separate processes, restarts them when they die, and
// shows the events and the applications' output.
//
// The daemons and applications need nothing of this process. If it is killed they
// run on, and the next run adopts the applications without restarting them. A slow
// terminal holds up no supervision. As the first process of a container, it also reaps
// the orphans.
//
// Package cli calls Run, which wires these parts together: folder (the locked state
// folder), fleet (the daemons), startup (puts the file in force), shutdown (the
// ordered stop) and screen (the queue to the terminal).
package up

import (
	"context"
	"errors"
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
	// oomScore is the same as the daemons', so that the kernel kills applications
	// first.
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
	// ExitWith names the applications and processes whose end is the end of the run.
	ExitWith []apptree.Name
	// Signals is the result of CatchSignals.
	Signals <-chan os.Signal
	// Show is called for one line at a time, and may be slow.
	Show func(Line)
}

// session is one run of `coppice up`.
type session struct {
	folder *folder
	def    *apptree.Definition
	screen *screen
	fleet  *fleet
	// adopting says that an earlier run's daemons or guards were still there.
	adopting bool
	// founding says that the state folder held no cluster.
	founding bool
	exitWith []apptree.Name
	signals  <-chan os.Signal
}

// CatchSignals returns the signals that ask a run to stop, from now on.
func CatchSignals() <-chan os.Signal {
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	if isInit() {
		signal.Notify(signals, syscall.SIGPWR) // how LXC asks for a shutdown
	}
	return signals
}

// Run supervises until a signal comes or one of ExitWith ends, and then stops everything.
// If it ends because a daemon fails at its first start, it leaves the applications
// running, unless they cannot outlive it.
func Run(o Options) error {
	s := &session{def: o.Definition, exitWith: o.ExitWith, signals: o.Signals}
	// A reader that goes away must not end the supervision.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	// This process must survive when the applications use up the memory or the tasks.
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
	s.screen.hurry = s.signals
	defer s.screen.close()
	if err := s.prepare(o); err != nil {
		return err
	}
	if isInit() {
		defer s.fleet.reapOrphans()()
	}
	if listener != nil {
		defer servePage(listener, s.folder, s.screen).stop()
	}
	if err := s.supervise(); err != nil {
		return err
	}
	s.screen.note("everything has stopped")
	return nil
}

// prepare sets up the state folder and the fleet. It makes its checks first, so that
// a refusal leaves an earlier run's daemons as they are.
func (s *session) prepare(o Options) error {
	f := s.folder
	leftovers, err := findLeftovers(f.dir)
	if err != nil {
		return err
	}
	defer leftovers.close()
	earlier := f.record.File
	s.founding = !f.hasStores()
	if err := f.settleDeciders(o); err != nil {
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
	down := &shutdown{folder: s.folder, fleet: s.fleet, screen: s.screen, signals: s.signals}
	events := followEvents(s.folder.dir, s.screen, &down.haltedAt)
	defer events.stop()
	defer start(func(ctx context.Context) {
		keys.KeepRenewed(ctx, s.folder.keys(), func(err error) { s.screen.note("cannot renew the certificates: %v", err) })
	}).stop()
	defer start(s.fleet.trimLogs).stop()
	defer start(func(ctx context.Context) { keepMended(ctx, s.folder, s.screen) }).stop()
	defer s.fleet.stop(statedir.Decider, statedir.Monitor)

	s.fleet.start(statedir.Decider)
	up := &startup{dir: s.folder.dir, def: s.def, fleet: s.fleet, screen: s.screen, adopting: s.adopting, founding: s.founding}
	ended := make(chan *ending, 1)
	starting := start(func(ctx context.Context) {
		if !up.run(ctx) {
			return
		}
		if end := awaitEnding(ctx, s.folder.dir, s.exitWith); end != nil {
			ended <- end
		}
	})
	select {
	case end := <-ended:
		starting.stop()
		s.screen.note("%s has ended, and the run ends with it", end.name)
		return errors.Join(end.failure, down.run(events))
	case <-s.signals:
		starting.stop()
		return down.run(events)
	case err := <-s.fleet.failed:
		starting.stop()
		if isInit() && s.fleet.started(statedir.Monitor) {
			_ = down.run(events) // it is likely to fail for the cause that is returned
		} else if s.adopting || s.fleet.started(statedir.Monitor) {
			s.screen.note("any application that runs is left running, and the next `coppice up` adopts it")
		}
		return err
	}
}

func join(names []apptree.HostName) string {
	words := make([]string, len(names))
	for i, name := range names {
		words[i] = string(name)
	}
	return strings.Join(words, ", ")
}
