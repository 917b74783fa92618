package daemon

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"go.uber.org/zap"

	"coppice/internal/core/decider"
	"coppice/internal/daemon/guard"
	"coppice/internal/daemon/revive"
	"coppice/internal/run/driver/registry"
	"coppice/internal/sys/logging"
	"coppice/internal/sys/priority"
	"coppice/internal/sys/reserve"
	"coppice/internal/sys/spawn"
	"coppice/internal/sys/statedir"
)

// Reexec must be the first call in main. In a process that a monitor has
// started as its helper it never returns.
func Reexec() {
	registry.Kinds.Reexec()
	if len(os.Args) == 2 && os.Args[0] == guard.Argv0 {
		_ = os.WriteFile("/proc/self/comm", []byte(guard.Argv0), 0) // or ps would call it "exe"
		useProcessors(fewProcessors)
		files := statedir.Files(os.Args[1])
		os.Exit(run(filepath.Base(os.Args[1]), logging.Text, func(ctx context.Context, log *zap.Logger) error { return guard.Run(ctx, files, registry.Kinds, log) }))
	}
}

// fewProcessors is one for the loop, and one for all else.
const fewProcessors = 2

// reserves are what a process takes at its start, to survive a shortage on its host.
type reserves struct {
	// spareThreads is for the system calls that block at one time.
	spareThreads int
	oomScore     int
}

// reservesOf has the OOM killer take a daemon only if that has most of the
// memory itself, and never the guard.
func reservesOf(name string) reserves {
	switch {
	case strings.HasPrefix(name, string(statedir.Guard)):
		return reserves{spareThreads: 8, oomScore: -1000}
	case strings.HasPrefix(name, string(statedir.Decider)):
		return reserves{spareThreads: 6, oomScore: -900}
	}
	return reserves{spareThreads: 11, oomScore: -900}
}

// useProcessors overrides Go's default of one for each core. A fork blocks one
// processor, so with too few the heartbeats would stall; too many cost memory.
func useProcessors(count int) {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(count)
	}
}

// run sets up the process, serves, and returns the exit code. The name must begin
// with the kind of daemon.
func run(name string, format logging.Format, serve func(context.Context, *zap.Logger) error) int {
	needs := reservesOf(name)
	spawn.AvoidOOMKiller(needs.oomScore, revive.Managed())
	// Catch these rather than ignore them, since children would inherit the ignoring.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE, syscall.SIGHUP)
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	reserve.Threads(runtime.GOMAXPROCS(0) + needs.spareThreads)
	priority.Raise()
	log, flush := logging.New(name, os.Stderr, format)
	defer flush()
	err := serve(ctx, log)
	if err == nil {
		return 0
	}
	log.Error(err.Error())
	switch {
	case errors.Is(err, decider.ErrForcedShutdown), errors.Is(err, errMissedVote), errors.Is(err, errMoved):
		return ExitForcedShutdown
	case errors.As(err, &usageError{}):
		return exitUsage
	}
	return exitFailed
}
