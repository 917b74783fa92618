// Package runner runs real processes for a monitor. It carries out job.Actions
// and answers with job.Events. Timeouts and policy are the monitor's.
package runner

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/cgroup"
	"coppice/internal/run/contain"
	"coppice/internal/run/output"
	"coppice/internal/sys/reserve"
)

const (
	// MaxForks is how many forks run at once. Each keeps one of GOMAXPROCS
	// until its child has had the CPU, so the program needs more than that.
	MaxForks   = 2
	maxTurns   = 2 * MaxForks
	eventQueue = 1024
	// closeWait bounds how long Close waits for a hung disk or process.
	closeWait = 3 * time.Second
)

// Config configures a Runner.
type Config struct {
	Host apptree.HostName
	// Dir is this monitor's private folder, for FIFOs and logs.
	Dir string
	// WorkDir is the default `dir`, and the base of a relative one. A relative
	// program or ready file is looked for in the job's own folder.
	WorkDir   string
	Log       *zap.Logger
	NoCgroups bool
	// ForkAhead has a gate forked when a job ends that is likely to start again.
	ForkAhead bool
	// Keep, if set, is given a duplicate of each notify socket, which it must
	// close. It is called from any goroutine, before the job's first event, and
	// must not block.
	Keep func(id job.ID, socket *os.File)
	// Kept holds the sockets that an earlier monitor gave to Keep. The runner closes them.
	Kept map[job.ID]*os.File
}

// Runner runs the jobs of one monitor.
type Runner struct {
	cfg    Config
	events chan job.Event
	logs   *output.Logs
	names  addressBook
	// forStops is let go when a job cannot be ended for want of descriptors.
	forStops reserve.Descriptors
	// writingMemo lets a disk that hangs hold one thread, however many jobs have news.
	writingMemo sync.Mutex
	forks       chan struct{}
	// turns has a token for each job that is being prepared, and preparing also counts those that wait.
	turns     chan struct{}
	preparing atomic.Int32

	// jobOwner and probeOwner tell our processes from those of other monitors.
	jobOwner, probeOwner contain.Owner
	serial               atomic.Uint32
	// subtree is empty without cgroups.
	subtree cgroup.Group
	// oldProbesGone is closed once the probes of earlier monitors are dealt with.
	oldProbesGone chan struct{}

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex
	tasks   map[job.ID]*task
	watches map[job.ID]*watch
	kept    map[job.ID]*os.File
	spare   *spare
	// stopReaping is nil unless this process takes in orphans.
	stopReaping func()
	// lingering holds the errands that have outlasted SIGKILL, until they end.
	lingering map[string]*lingerer
	// reading holds a turn for each env_file.
	reading map[string]chan struct{}
}

// New returns a runner with no jobs. Only one may use a Dir at a time.
func New(cfg Config) (*Runner, error) {
	if err := errors.Join(cfg.complete(), checkKernel()); err != nil {
		return nil, err
	}
	// A container can have the same Dir as its host, whose monitor sees its processes.
	place := detector.BootID() + "\x00" + cfg.Dir
	r := &Runner{
		cfg:           cfg,
		events:        make(chan job.Event, eventQueue),
		logs:          output.NewLogs(cfg.Log),
		forks:         make(chan struct{}, MaxForks),
		turns:         make(chan struct{}, maxTurns),
		jobOwner:      contain.OwnerOf(place),
		probeOwner:    contain.OwnerOf(place + "\x00probes"),
		names:         addressBook{names: map[string]*nameEntry{}},
		lingering:     map[string]*lingerer{},
		oldProbesGone: make(chan struct{}),
		tasks:         map[job.ID]*task{},
		watches:       map[job.ID]*watch{},
		reading:       map[string]chan struct{}{},
		kept:          maps.Clone(cfg.Kept),
	}
	r.serial.Store(rand.Uint32())
	r.dropStaleMemos()
	ownAccount() // it is read once, so not when descriptors may have run out
	if err := r.chooseContainment(); err != nil {
		return nil, err
	}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.refillForStops()
	r.running.Go(r.endOldProbes)
	return r, nil
}

func (cfg *Config) complete() (err error) {
	if cfg.Log == nil {
		cfg.Log = zap.NewNop()
	}
	if cfg.Dir == "" {
		return errors.New("the runner needs a folder for its logs")
	}
	for _, sub := range []string{fifoFolder, logFolder, memoFolder, resourceFolder} {
		if err := os.MkdirAll(filepath.Join(cfg.Dir, sub), 0o700); err != nil {
			return fmt.Errorf("%w; give the monitor a state folder that it can write", err)
		}
	}
	if cfg.WorkDir, err = filepath.Abs(cfg.WorkDir); err != nil {
		return err
	}
	if cfg.Dir, err = filepath.Abs(cfg.Dir); err != nil {
		return err
	}
	cfg.Dir, err = filepath.EvalSymlinks(cfg.Dir)
	return err
}

func checkKernel() error {
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return errors.New("/proc does not show this pid namespace; mount a fresh one")
	}
	self, err := detector.Identify(os.Getpid())
	if err != nil {
		return err
	}
	p, err := detector.Open(self)
	if err != nil {
		return err
	}
	return p.Close()
}

func (r *Runner) chooseContainment() (err error) {
	if !r.cfg.NoCgroups {
		if r.subtree, err = cgroup.Subtree(r.subtreeName()); err != nil {
			r.cfg.Log.Info("cgroups are not usable; following process trees instead", zap.Error(err))
		}
	}
	// The init of a container inherits orphans whether it wants them or not.
	if r.subtree == "" || os.Getpid() == 1 {
		r.stopReaping, err = contain.ReapOrphans()
	}
	return err
}

// takeInOrphans makes daemons children of this process. Before Linux 6.15, only
// its parent is sure to learn how one has ended.
func (r *Runner) takeInOrphans() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopReaping == nil && r.ctx.Err() == nil {
		r.stopReaping, _ = contain.ReapOrphans() // the cgroup finds them anyhow
	}
}

func (r *Runner) subtreeName() string { return subtreePrefix + r.jobOwner.String() }

// Containment returns "cgroup" or "process-tree".
func (r *Runner) Containment() string {
	if r.subtree == "" {
		return "process-tree"
	}
	return "cgroup"
}

// Events returns the news of all jobs. The channel is never closed. An adopted
// job that still runs first sends Ready or Started, as a released one does.
func (r *Runner) Events() <-chan job.Event { return r.events }

// Crowded reports whether many starts wait for their turn.
func (r *Runner) Crowded() bool { return r.preparing.Load() > 2*maxTurns }

// Do begins an action, and never blocks.
func (r *Runner) Do(a job.Action) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return
	}
	t := r.tasks[a.ID]
	switch {
	case a.Verb == job.Watch:
		r.watch(a)
	case a.Verb == job.Unwatch:
		r.unwatch(a.ID)
	case t != nil:
		t.order(a)
	case a.Verb == job.Prepare, a.Verb == job.Adopt:
		t = newTask(r, a)
		if a.Verb == job.Prepare {
			t.claimSpare()
		}
		r.tasks[a.ID] = t
		r.running.Go(func() { t.run(a) })
	}
}

// enter counts a piece of work that Close waits for, unless Close has begun.
func (r *Runner) enter() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return false
	}
	r.running.Add(1)
	return true
}

func (r *Runner) emit(ctx context.Context, event job.Event) {
	if ctx.Err() != nil {
		return
	}
	select {
	case r.events <- event:
	case <-ctx.Done():
	}
}

// Close ends probes and held jobs, and leaves released jobs running.
func (r *Runner) Close() {
	r.mu.Lock()
	r.cancel()
	for _, socket := range r.kept {
		socket.Close()
	}
	r.kept = nil
	stopReaping := r.stopReaping
	r.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	go func() {
		r.running.Wait()
		r.logs.Flush(ctx)
		cancel()
	}()
	<-ctx.Done()
	r.forStops.Release()
	if stopReaping != nil {
		stopReaping()
	}
	if r.subtree != "" {
		_ = r.subtree.RemoveLeaf() // it stays while jobs are in it
	}
}

const (
	subtreePrefix  = "coppice-"
	fifoFolder     = "fifos"
	resourceFolder = "resources"
	logFolder      = "logs"
	memoFolder     = "memos"
)

func (r *Runner) fifoPath(marker string) string {
	return filepath.Join(r.cfg.Dir, fifoFolder, marker)
}
