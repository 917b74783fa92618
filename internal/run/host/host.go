// Package host puts together what a monitor offers to all of its drivers: its folder,
// forks, helper commands, probes, logs, and the way back for events.
//
// There is one Host for each monitor, and it knows no kind of process. The runner opens
// it and hands it to each driver.
package host

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/environment"
	"coppice/internal/run/handoff"
	"coppice/internal/run/jobdir"
	"coppice/internal/run/launch"
	"coppice/internal/run/notify"
	"coppice/internal/run/output"
	"coppice/internal/run/probe"
	"coppice/internal/run/sweep"
	"coppice/internal/run/workgroup"
)

const eventQueue = 1024

// Config says where and how a monitor runs its jobs.
type Config struct {
	Host apptree.HostName
	// Dir is this monitor's private folder. Only one Host may use it at a time.
	Dir string
	// WorkDir is the default `dir`, and the base of a relative one. A relative
	// program or ready file is looked for in the job's own folder.
	WorkDir   string
	Log       *zap.Logger
	NoCgroups bool
	// ForkAhead has a gate forked when a job ends that is likely to start again.
	ForkAhead bool
	// Trial says that the host only stands for a real one, as under `coppice up`.
	// Drivers then change nothing of the machine for longer than the monitor runs.
	Trial bool
	// Keep, if set, is given a duplicate of each notify socket, which it must
	// close. It is called from any goroutine, before the job's first event, and
	// must not block.
	Keep func(id job.ID, socket *os.File)
	// Kept holds the sockets that an earlier monitor gave to Keep. The Host closes them.
	Kept map[job.ID]*os.File
}

// Host holds the parts that all drivers of one monitor share. Each is safe for concurrent use.
type Host struct {
	// Config is as it was given, except that Log is never nil.
	Config Config
	// Folder is Config.Dir as a real, absolute path.
	Folder jobdir.Folder
	// Work ends with Close, which waits for it.
	Work         *workgroup.Group
	Markers      *launch.Markers
	Forker       *launch.Forker
	Queue        *launch.Queue
	Helpers      *launch.Helpers
	Environments *environment.Resolver
	Probes       *probe.Probes
	Sockets      *notify.Sockets
	Handoffs     *handoff.Store
	StopReserve  *StopReserve

	logs   *output.Logs
	echoes map[string]*output.Echo
	events chan job.Event
}

// Open checks the kernel, makes the folder, and begins to kill the helper commands
// of earlier monitors. additions says what a process's kind adds to its environment.
func Open(cfg Config, additions func(*apptree.Process) environment.Additions) (*Host, error) {
	if cfg.Log == nil {
		cfg.Log = zap.NewNop()
	}
	dir, dirErr := jobdir.Make(cfg.Dir)
	workDir, workDirErr := filepath.Abs(cfg.WorkDir)
	if err := errors.Join(cmp.Or(dirErr, workDirErr), checkKernel()); err != nil {
		return nil, err
	}
	// The boot id is part of the owner because a container can have the same folder as
	// its host, whose monitor sees the container's processes.
	place := detector.BootID() + "\x00" + string(dir)
	h := &Host{
		Config: cfg, Folder: dir, Markers: launch.NewMarkers(contain.OwnerOf(place)),
		Handoffs: handoff.Open(dir), Environments: environment.NewResolver(cfg.Host, workDir, additions),
		Sockets: notify.NewSockets(contain.OwnerOf(place), cfg.Keep, cfg.Kept), logs: output.NewLogs(cfg.Log), events: make(chan job.Event, eventQueue),
	}
	// The journal shows all of a unit's lines under one name, and would take a line that
	// begins with "<0>" for an emergency.
	named := os.Getenv("JOURNAL_STREAM") != ""
	h.echoes = map[string]*output.Echo{apptree.LogStdout: output.NewEcho(os.Stdout, named), apptree.LogStderr: output.NewEcho(os.Stderr, named)}
	var err error
	if h.Forker, err = launch.NewForker(h.Markers.Owner(), !cfg.NoCgroups, cfg.Log); err != nil {
		return nil, err
	}
	h.Work = workgroup.New(context.Background())
	h.Queue = launch.NewQueue(h.Forker, dir)
	h.StopReserve = newStopReserve(h.Work.Context())
	helperMarkers, earlierGone := launch.NewMarkers(contain.OwnerOf(place+"\x00probes")), make(chan struct{})
	h.Helpers = launch.NewHelpers(h.Forker, helperMarkers, h.Work, cfg.Log, earlierGone)
	h.Probes = probe.New(h.Helpers, h.Environments)
	h.Work.Go(func() {
		defer close(earlierGone)
		h.killEarlierHelpers(helperMarkers)
	})
	return h, nil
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

// killEarlierHelpers kills the helper commands that were running when an earlier monitor died.
func (h *Host) killEarlierHelpers(markers *launch.Markers) {
	ctx, cancel := context.WithTimeout(h.Work.Context(), time.Second)
	defer cancel()
	if err := sweep.New(h.Forker, markers, nil).KillAll(ctx); err != nil && h.Work.Context().Err() == nil {
		h.Config.Log.Warn("cannot end the probes of an earlier monitor", zap.Error(err))
	}
}

// Events returns what was emitted. The channel is never closed.
func (h *Host) Events() <-chan job.Event { return h.events }

// Emit sends an event to the monitor, unless ctx ends first. It blocks while the queue is full.
func (h *Host) Emit(ctx context.Context, event job.Event) {
	if ctx.Err() != nil {
		return
	}
	select {
	case h.events <- event:
	case <-ctx.Done():
	}
}

// LogTarget returns the file that a process's output goes to, and how it is rotated.
func (h *Host) LogTarget(spec *apptree.Process) output.Target {
	target := output.Target{
		Path:    h.Folder.Log(spec.Name),
		MaxSize: cmp.Or(spec.Log.MaxSize, apptree.DefaultLogSize),
		Files:   cmp.Or(spec.Log.Files, apptree.DefaultLogFiles),
	}
	switch file := spec.Log.File; file {
	case "":
	case apptree.LogStdout, apptree.LogStderr:
		target.Path = h.Folder.StreamLog(spec.Name, file)
		if !h.Config.Trial { // `coppice up` reads the file
			target.Echo, target.Name = h.echoes[file], string(spec.Name)
		}
	default:
		target.Path = filepath.Clean(h.Environments.Path(spec, file))
	}
	return target
}

// LogOf returns the writer of a process's LogTarget.
func (h *Host) LogOf(spec *apptree.Process) *output.Log { return h.logs.At(h.LogTarget(spec)) }

// Close ends helper commands and unreleased jobs, and leaves released jobs running.
func (h *Host) Close() {
	h.Work.Cancel()
	h.Sockets.Close()
	h.Work.Close(func(ctx context.Context) {
		h.logs.Flush(ctx)
		for _, echo := range h.echoes {
			echo.Flush(ctx)
		}
	})
	h.StopReserve.Release()
	h.Forker.Close()
}
