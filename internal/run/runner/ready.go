package runner

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

// fileStamp tells one version of a file from the next. It is zero for no file.
type fileStamp struct {
	inode   uint64
	changed int64
}

func stampOf(path string) fileStamp {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return fileStamp{}
	}
	return fileStamp{inode: stat.Ino, changed: stat.Ctim.Nano()}
}

func (t *task) readyFile() string { return within(t.r.dirOf(t.spec), t.spec.Ready.File) }

// readiness returns the wait for the job's sign of readiness, or nil if its exec
// is enough. fresh says whether a ready file was written by this start.
func (t *task) readiness(fresh func(fileStamp) bool) func(context.Context) bool {
	switch t.spec.Ready.Kind {
	case apptree.ReadyNotify:
		return func(context.Context) bool { return false } // listen tells of it
	case apptree.ReadyDelay:
		return func(ctx context.Context) bool { return wait.Sleep(ctx, t.spec.Ready.Delay-time.Since(t.began)) }
	case apptree.ReadyProbe:
		return t.awaitProbe
	case apptree.ReadyFile:
		return func(ctx context.Context) bool {
			return repeat(ctx, time.Millisecond, func() bool {
				stamp := stampOf(t.readyFile())
				return stamp != fileStamp{} && fresh(stamp)
			})
		}
	default:
		return nil
	}
}

func (t *task) awaitProbe(ctx context.Context) bool {
	probe := t.spec.Ready.Probe
	p := prober{r: t.r, of: target{id: t.id, spec: t.spec, hostAddress: t.hostAddress}, probe: probe}
	shortest := time.Millisecond
	if len(probe.Command) > 0 {
		shortest = 10 * time.Millisecond
	}
	// One lost packet should not use up the start timeout, and a probe that is
	// merely slow should get through in the end.
	timeout := 2 * time.Second
	return repeat(ctx, shortest, func() bool {
		result := p.run(ctx, timeout)
		// Only a shortage stops the clock: a program or a name that is missing may be the job's to make.
		cause := ""
		if shortage.Behind(result.unmade) != "" {
			cause = result.detail
		}
		t.unobserved(ctx, byReadyProbe, cause)
		if result.took >= timeout {
			timeout *= 2
		}
		if ctx.Err() == nil {
			t.lastProbe.Store(&result.detail)
		}
		return result.ok
	})
}

// AwaitReady waits for the `ready` table of a job that something else has just
// started, such as a unit. It returns false if ctx ends first.
func (r *Runner) AwaitReady(ctx context.Context, id job.ID, spec *apptree.Process, hostAddress string) bool {
	t := &task{r: r, id: id, spec: spec, hostAddress: hostAddress, began: time.Now()}
	// When the job began is not known here, so any ready file will do.
	await := t.readiness(func(fileStamp) bool { return true })
	if await == nil || spec.Ready.Kind == apptree.ReadyNotify {
		return true
	}
	ready, _ := interruptible(ctx, func() (bool, error) { return await(ctx), nil }, func(bool) {})
	return ready
}

// ReadyAtExec reports whether a process is ready as soon as it runs.
func ReadyAtExec(spec *apptree.Process) bool {
	return spec.Kind == apptree.KindCommand && spec.Ready.Kind == apptree.ReadyExec && !spec.Oneshot && spec.Pidfile == ""
}
