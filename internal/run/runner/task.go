package runner

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/output"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

// task sees one job through. One goroutine sends all of its events, in order;
// killing runs beside that, so that nothing can hold it up.
type task struct {
	r           *Runner
	id          job.ID
	spec        *apptree.Process
	hostAddress string
	log         *zap.Logger
	marker      string
	// who is nil until the job's account has been looked up.
	who       atomic.Pointer[account]
	memo      memoLink
	blindness blindness
	// lack is what the start has last been said to lack, and tally dates from before it.
	lack  shortage.Lack
	tally shortage.Tally
	// spare is nil unless a gate was forked ahead for this job.
	spare <-chan forked
	// restarting says that it was asked to stop so as to start again.
	restarting atomic.Bool
	// latest is spec with the changes that need no restart.
	latest atomic.Pointer[apptree.Process]
	// around is nil until the start or the adoption has read it.
	around atomic.Pointer[surroundings]

	// Orders. Each gate is released once, and a job is killed for good, so they need no queue.
	released  chan struct{}
	terminate chan struct{}
	amended   chan struct{}
	killed    context.Context
	kill      context.CancelFunc
	// stopping ends with Terminate, Kill or Close.
	stopping context.Context
	stop     context.CancelFunc

	// news carries what probes and notices have found to the task's goroutine.
	news      chan job.Event
	lastProbe atomic.Pointer[string]
	// named holds the member that MAINPID last named.
	named chan detector.Identity
	// naming holds back Ready until that member is the main process.
	naming atomic.Bool
	// placing says that a notice waits until a shortage lets it be checked.
	placing atomic.Bool
	// obstacle is what, besides its processes, keeps the job from ending.
	obstacle atomic.Pointer[string]

	// reach is main, for other goroutines.
	reach atomic.Pointer[detector.Process]

	handle     job.Handle
	members    *contain.Set
	main       *detector.Process
	stream     *output.Stream
	socket     *detector.NotifySocket
	stopKiller func()
	began      time.Time
	ready      bool
	retired    bool
	adopted    bool
	// running, once set, ends with the main process or the resource.
	running    context.Context
	endRunning context.CancelFunc
	gauging    bool
	// stopCommandDone is nil unless a stop command was begun.
	stopCommandDone chan struct{}

	// launching lasts until a pidfile names the daemon, and holds back a READY=1.
	launching, readyEarly bool
	freshPidfile          func(fileStamp) bool

	// active says that an OCF resource needs its agent's stop.
	active bool
	// starterRan is false for a resource that was found running.
	starterRan bool
}

// ending is how a job's main process ended, or why there was none.
type ending struct {
	ok     bool
	detail string
	fault  job.Fault
	// crashed says that it ran, and failed.
	crashed bool
	// pending says that the main process still runs.
	pending bool
	// unmade says that its start failed through no fault of its own.
	unmade bool
	// unstarted says that it failed before its program could run.
	unstarted bool
	// lack is set if the host has refused the start something, and none of it has run.
	lack shortage.Lack
}

func newTask(r *Runner, a job.Action) *task {
	t := &task{
		r: r, id: a.ID, spec: a.Spec, hostAddress: a.HostAddress,
		log:        r.cfg.Log.WithLazy(zap.Stringer("job", a.ID)),
		marker:     a.Handle.Marker,
		released:   make(chan struct{}, 1),
		terminate:  make(chan struct{}, 1),
		amended:    make(chan struct{}, 1),
		named:      make(chan detector.Identity, 1),
		adopted:    a.Verb == job.Adopt,
		news:       make(chan job.Event),
		stopKiller: func() {},
	}
	if t.spec == nil {
		// A job that has left the definition can still be adopted and stopped.
		t.spec = &apptree.Process{Name: a.ID.Name}
	}
	t.latest.Store(t.spec)
	if a.Verb == job.Prepare {
		t.marker = r.jobOwner.Marker(r.serial.Add(1))
	}
	t.killed, t.kill = context.WithCancel(context.Background())
	t.stopping, t.stop = context.WithCancel(r.ctx)
	return t
}

// order is called with the runner's lock held.
func (t *task) order(a job.Action) {
	switch a.Verb {
	case job.Release:
		if t.stopping.Err() == nil {
			wait.Nudge(t.released)
		}
	case job.Terminate:
		t.restarting.Store(a.Restarting)
		wait.Nudge(t.terminate)
		t.stop()
	case job.Kill:
		t.kill()
		t.stop()
	case job.Amend:
		if a.Spec != nil {
			t.latest.Store(a.Spec)
			wait.Nudge(t.amended)
		}
	}
}

func (t *task) run(a job.Action) {
	var end ending
	if a.Verb == job.Adopt {
		end = t.adopt(a.Handle, a.WasReady)
	} else {
		end = t.start()
	}
	// The start has grown this goroutine's stack, and a new one is half the size.
	t.r.running.Go(func() {
		if end.pending && t.socket == nil {
			t.doze()
		}
		t.conclude(end)
	})
}

func (t *task) conclude(end ending) {
	defer t.letGo()
	if end = t.awaitEnd(end); t.r.ctx.Err() == nil {
		t.finish(t.blameHost(end))
	}
}

func (t *task) emit(event job.Event) {
	event.ID = t.id
	if event.What == job.Ready {
		if t.readyEarly = t.launching || t.naming.Load(); t.readyEarly || t.ready || t.spec.Oneshot {
			return
		}
		if t.ready = true; t.spec.Ready.Kind == apptree.ReadyProbe || t.spec.Ready.Kind == apptree.ReadyFile {
			t.remember(func(m *memo) { m.Ready = true }) // such a sign need not last
		}
	}
	t.r.emit(t.r.ctx, event)
}

// tell passes news to the task's goroutine, unless the job has exited.
func (t *task) tell(ctx context.Context, event job.Event) {
	select {
	case t.news <- event:
	case <-ctx.Done():
	}
}

// own makes the job's processes known, from when on Kill reaches them.
func (t *task) own(h job.Handle) {
	t.handle, t.members = h, contain.Of(h)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	stop := context.AfterFunc(t.killed, func() {
		defer close(done)
		go t.reportSurvival(ctx)
		t.killAll(ctx)
	})
	t.stopKiller = sync.OnceFunc(func() {
		cancel()
		if !stop() {
			<-done
		}
	})
}

// attend passes on news and Terminate orders for as long as slow runs.
func (t *task) attend(slow func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		slow()
	}()
	t.attendUntil(done)
}

func (t *task) attendUntil(done <-chan struct{}) {
	for {
		select {
		case event := <-t.news:
			t.emit(event)
		case <-t.terminate:
			t.askToStop()
		case <-t.amended:
			t.startGauge()
		case <-done:
			select {
			case <-t.terminate:
				t.askToStop()
			default:
			}
			return
		}
	}
}

// persist retries a step without which nothing true can be said of the job.
func (t *task) persist(complaint string, step func() error) {
	var pause backoff
	for said := ""; ; pause.wait(t.r.ctx) {
		err := step()
		if err == nil || t.r.ctx.Err() != nil {
			return
		}
		if err.Error() != said {
			said = err.Error()
			t.log.Warn(complaint, zap.Error(err))
		}
	}
}

// watchMain makes a process the main one; nil for none.
func (t *task) watchMain(main *detector.Process) {
	t.main = main
	t.reach.Store(main)
}

// retire clears up after a job of which nothing is left.
func (t *task) retire() {
	if t.main != nil {
		// Until now the zombie has kept the session's number from strangers.
		t.main.Reap()
	}
	t.removePidfile()
	if t.hasAgent() {
		// It goes before Empty, or a Sweep could stop the resource's next start.
		_, _ = briefly(t.r.ctx, func() (bool, error) { return true, os.Remove(t.r.resourcePath(t.marker)) })
	}
	t.closeFiles()
	if t.members != nil {
		t.r.removeCgroup(t.handle)
	}
	t.retired = true
	t.r.mu.Lock()
	delete(t.r.tasks, t.id)
	t.r.mu.Unlock()
}

func (t *task) closeFiles() {
	if t.stream != nil {
		t.stream.Close()
	}
	if t.socket != nil {
		t.socket.Close()
	}
	if t.main != nil {
		t.main.Close()
	}
	t.stream, t.socket, t.main = nil, nil, nil
}

// letGo comes after the last event, so a slow disk delays none.
func (t *task) letGo() {
	t.stop()
	t.stopKiller()
	t.closeFiles()
	if t.retired && t.marker != "" {
		t.remember(func(m *memo) { *m = memo{} })
		if err := os.Remove(t.r.fifoPath(t.marker)); err != nil && !errors.Is(err, os.ErrNotExist) {
			t.log.Warn("cannot remove the job's FIFO", zap.Error(err))
		}
	}
}
