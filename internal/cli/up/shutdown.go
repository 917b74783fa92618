package up

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
	"coppice/recovery"
)

const (
	// echo is the time within which a signal is the same one again, as when a
	// wrapper passes on what the whole process group got.
	echo = 100 * time.Millisecond
	// stallLimit is how long the ordered stop may lack a quorum or a monitor.
	stallLimit = 3 * time.Second
	// hangLimit is how long a monitor may be silent before it is killed.
	hangLimit = 4 * time.Second
)

var errInterrupted = errors.New("there was another signal")

// shutDown stops the applications, and then the daemons.
func (s *session) shutDown(events task) error {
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
	// Without deciders nothing starts again, even if the halt was never decided.
	s.fleet.stop(statedir.Decider)
	if err := s.interruptibly(s.emptyAll); err != nil {
		return fmt.Errorf("some processes may still run, because %w; the next `coppice up` adopts them", err)
	}
	// A guard that leaves with its monitor gives up its lock before it has ended.
	guards := findGuards(s.folder.dir)
	s.fleet.stop(statedir.Monitor)
	guards = append(guards, findGuards(s.folder.dir)...)
	defer guards.close()
	guards.end()
	return nil
}

// interruptibly runs a step until a further signal comes.
func (s *session) interruptibly(step func(context.Context) error) (err error) {
	began := time.Now()
	work := start(func(ctx context.Context) { err = step(ctx) })
	for {
		select {
		case <-work.done:
			work.stop()
			return err
		case signal := <-s.signals:
			// A closing terminal and its shell each send a HUP.
			if signal != syscall.SIGHUP && time.Since(began) > echo {
				work.stop()
				return errInterrupted
			}
		}
	}
}

// halt has the deciders stop everything, in order across hosts.
func (s *session) halt(ctx context.Context) error {
	cluster := client.Local(s.folder.dir)
	defer cluster.Close()
	var status *api.Status
	var ordered uint64
	for healthy := time.Now(); ctx.Err() == nil; {
		obstacle := errors.New("there is no quorum")
		switch status, _ = cluster.NextStatus(ctx, "", status); {
		case status == nil || !status.Quorum || status.Index < ordered:
		case !status.Halted: // again, if a boot that was under way came after it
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

func lostMonitor(status *api.Status) error {
	for _, host := range status.Hosts {
		waitsForIt := func(p api.Process) bool { return p.Host == host.Name && !p.AsWanted }
		if host.State != aggregate.Up && slices.ContainsFunc(status.Processes, waitsForIt) {
			return fmt.Errorf("the monitor of %s is not heard", host.Name)
		}
	}
	return nil
}

func (s *session) emptyAll(ctx context.Context) error {
	monitors := s.fleet.of(statedir.Monitor)
	errs := make([]error, len(monitors))
	var all sync.WaitGroup
	for i, monitor := range monitors {
		all.Go(func() { errs[i] = s.empty(ctx, monitor) })
	}
	all.Wait()
	return errors.Join(errs...)
}

// empty returns when a monitor says that none of its processes is left.
func (s *session) empty(ctx context.Context, monitor *child) error {
	ask := func(request func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(ctx, hangLimit)
		defer cancel()
		return request(ctx)
	}
	stopAll := func(ctx context.Context) error { return client.StopAll(ctx, s.folder.dir, monitor.host) }
	ping := func(ctx context.Context) error { return client.Ping(ctx, s.folder.dir, monitor.host) }
	for monitor.failures.Store(0); ; {
		monitor.signal(syscall.SIGCONT)
		err := ask(stopAll)
		if err == nil {
			return nil
		}
		if errors.Is(err, context.DeadlineExceeded) && errors.Is(ask(ping), context.DeadlineExceeded) {
			s.screen.note("%s hangs, so it is killed", monitor)
			monitor.signal(syscall.SIGKILL)
		}
		if s.folder.removed() && s.folder.mend() != nil {
			return fmt.Errorf("the state folder %s has been removed", s.folder.dir)
		}
		if wait.IsClosed(monitor.keeper.done) || monitor.failures.Load() >= maxFailures {
			return fmt.Errorf("%s cannot start (its log is %s)", monitor, monitor.logPath())
		}
		if !wait.Sleep(ctx, client.Pace) {
			return ctx.Err()
		}
	}
}
