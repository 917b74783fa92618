package up

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/statedir"
	"coppice/recovery"
)

const (
	// duplicateSignalTime is the time within which a second signal counts as the first
	// one again, as when a wrapper passes on what the whole process group got.
	duplicateSignalTime = 100 * time.Millisecond
	// stallLimit is how long the ordered stop may lack a quorum or a monitor.
	stallLimit = 3 * time.Second
)

var errInterrupted = errors.New("there was another signal")

// shutdown stops the applications, and then the daemons. It stops no monitor
// before that has confirmed that its processes are gone.
type shutdown struct {
	folder  *folder
	fleet   *fleet
	screen  *screen
	signals <-chan os.Signal
	// haltedAt is the log entry by which the deciders had stopped everything.
	haltedAt uint64
}

// run stops the task that shows events just before the deciders, so that it can
// still fetch the last ones.
func (s *shutdown) run(events task) error {
	if err := s.folder.mend(); err != nil && s.folder.removed() {
		return fmt.Errorf("the state folder %s has been removed, and the daemons' sockets with it (%w); "+
			"the applications still run, and must be stopped by hand", s.folder.dir, err)
	}
	s.screen.note("stopping everything in order; a second Ctrl-C lets each host stop on its own")
	s.fleet.start(statedir.Monitor)
	s.fleet.signal(syscall.SIGCONT)
	if err := s.interruptibly(s.halt); err != nil {
		s.screen.note("each host now stops its own processes, because %v", err)
	}
	events.stop()
	// Stop the deciders first. Then nothing is started again, even if the halt never
	// reached the log.
	s.fleet.stop(statedir.Decider)
	if err := s.interruptibly(s.fleet.stopAllProcesses); err != nil && isInit() {
		return fmt.Errorf("what still runs is killed with the container, because %w", err)
	} else if err != nil {
		return fmt.Errorf("some processes may still run, because %w; the next `coppice up` adopts them", err)
	}
	// Look for guards both before and after the monitors stop. A guard that exits with
	// its monitor releases its lock before it has ended, and would be missed
	// afterwards.
	guards := findGuards(s.folder.dir)
	s.fleet.stop(statedir.Monitor)
	guards = append(guards, findGuards(s.folder.dir)...)
	defer guards.close()
	guards.end()
	return nil
}

// interruptibly runs a step until a further signal comes.
func (s *shutdown) interruptibly(step func(context.Context) error) (err error) {
	began := time.Now()
	work := start(func(ctx context.Context) { err = step(ctx) })
	for {
		select {
		case <-work.done:
			work.stop()
			return err
		case signal := <-s.signals:
			if insists(signal, began) {
				work.stop()
				return errInterrupted
			}
		}
	}
}

// insists reports whether a further signal asks to cut short a step that began then. A
// closing terminal and its shell each send a HUP.
func insists(signal os.Signal, began time.Time) bool {
	return signal != syscall.SIGHUP && time.Since(began) > duplicateSignalTime
}

// halt has the deciders stop everything, in order across hosts. It gives up when
// that has been unable to progress for stallLimit.
func (s *shutdown) halt(ctx context.Context) error {
	cluster := client.Local(s.folder.dir)
	defer cluster.Close()
	var status *api.Status
	var ordered uint64
	for healthy := time.Now(); ctx.Err() == nil; {
		obstacle := errors.New("there is no quorum")
		switch status, _ = cluster.NextStatus(ctx, "", status); {
		case status == nil || !status.Quorum || status.Index < ordered:
		case !status.Halted: // also a second time, if startup's boot reached the log after the halt
			if ordered, obstacle = cluster.Order(ctx, recovery.Command{ID: client.NewID(), Verb: recovery.Halt}); obstacle == nil {
				status = nil
			}
		case !slices.ContainsFunc(status.Processes, func(p api.Process) bool { return !p.AsWanted }):
			s.haltedAt = status.Index
			return nil
		default:
			obstacle = lostMonitor(status)
		}
		if obstacle == nil {
			healthy = time.Now()
		} else if time.Since(healthy) > stallLimit {
			return obstacle
		}
	}
	return ctx.Err()
}

// lostMonitor returns an error if the halt waits for a monitor that is not heard.
func lostMonitor(status *api.Status) error {
	for _, host := range status.Hosts {
		waitsForIt := func(p api.Process) bool { return p.Host == host.Name && !p.AsWanted }
		if host.State != aggregate.Up && slices.ContainsFunc(status.Processes, waitsForIt) {
			return fmt.Errorf("the monitor of %s is not heard", host.Name)
		}
	}
	return nil
}
