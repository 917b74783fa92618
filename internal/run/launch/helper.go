package launch

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/run/contain"
	"coppice/internal/run/detail"
	"coppice/internal/run/gate"
	"coppice/internal/run/output"
	"coppice/internal/run/retry"
	"coppice/internal/run/workgroup"
	"coppice/internal/sys/shortage"
)

// Helper describes a short command that runs beside a job: a probe, a stop command
// or a call of an agent.
type Helper struct {
	// Label is shown in the process table.
	Label string
	// Secrets are hidden in the quote of its output.
	Secrets map[string]string
	// Log, if set, gets the output.
	Log *output.Log
	// Output, if set, gets the first output.MaxPipe bytes of the output. No secret is hidden in them.
	Output *string
	// ReadOnly says that the command changes nothing. Its result is then returned even
	// if it cannot be killed, as on a hung disk, and its next run waits for it instead.
	ReadOnly bool
}

// Helpers runs helper commands, and leaves no process of one behind.
type Helpers struct {
	forker  *Forker
	markers *Markers
	work    *workgroup.Group
	log     *zap.Logger
	// earlierGone is closed once the helpers of earlier monitors are dealt with.
	earlierGone <-chan struct{}
	unkilled    unkilledRuns
}

// NewHelpers returns helpers that run nothing until earlierGone is closed.
func NewHelpers(forker *Forker, markers *Markers, work *workgroup.Group, log *zap.Logger, earlierGone <-chan struct{}) *Helpers {
	return &Helpers{forker: forker, markers: markers, work: work, log: log, earlierGone: earlierGone}
}

// StandaloneHelpers is for a caller that has no monitor's facilities, such as the
// guard. They use no cgroup, and run nothing once ctx has ended or done was called.
func StandaloneHelpers(ctx context.Context) (h *Helpers, done func()) {
	work, earlierGone := workgroup.New(ctx), make(chan struct{})
	close(earlierGone)
	forker := &Forker{log: zap.NewNop(), forks: make(chan struct{}, 1)}
	return NewHelpers(forker, NewMarkers(contain.Owner(rand.Uint64())), work, zap.NewNop(), earlierGone), work.Cancel
}

// AwaitEarlier returns once the helpers of earlier monitors are dealt with. Call it
// before a helper's timeout begins, since that wait is not the helper's fault.
func (h *Helpers) AwaitEarlier() { <-h.earlierGone }

// unmadeError says that a helper did not run, or not with what it needed. So its
// failure says nothing of the job.
type unmadeError struct{ error }

func (e unmadeError) Unwrap() error { return e.error }

// IsUnmade reports whether a helper did not run, or not with what it needed.
func IsUnmade(err error) bool { return errors.As(err, &unmadeError{}) }

// ErrSlowStart says that a helper's time was up before its exec.
var ErrSlowStart = errors.New("its program could not be started in time; look for a hung disk or an overloaded host")

// Rehearse lets a gate do all but the exec of command, so that the kernel judges the user's rights.
func (h *Helpers) Rehearse(ctx context.Context, name apptree.Name, plan gate.Plan, command []string) error {
	plan.Command, plan.Rehearsal = command, true
	_, _, err := h.Run(ctx, plan, Helper{Label: string(name) + " rehearsal", ReadOnly: true})
	return err
}

// Run returns only when no process of the helper is left, unless it is ReadOnly.
// quote is a clause with its last output.
func (h *Helpers) Run(ctx context.Context, plan gate.Plan, helper Helper) (exit detector.Exit, quote string, err error) {
	h.AwaitEarlier()
	if !h.work.Enter() {
		return exit, "", context.Canceled
	}
	defer h.work.Leave()
	key := helper.Label + "\x00" + strings.Join(plan.Command, "\x00")
	if left := h.unkilled.await(ctx, key); left != nil && left.unmade != nil {
		return exit, "", left.unmade
	} else if left != nil {
		return exit, "; an earlier run has outlived SIGKILL, so look for hung I/O or a change of user", ctx.Err()
	}
	before := shortage.Count()
	f, err := retry.Interruptible(ctx, func() (Forked, error) { return h.fork(ctx, plan, helper) }, func(f Forked) {
		h.forker.EndGate(f.Child)
		f.Stream.Close()
	})
	if err != nil {
		return exit, "", notStarted(ctx, err)
	}
	c, stream := f.Child, f.Stream
	defer stream.Close()
	if helper.Output != nil {
		stream.KeepLongHead()
		defer func() { *helper.Output = stream.Head() }()
	}
	if helper.ReadOnly {
		defer func() { h.endReadOnly(c, key, err) }()
	} else {
		defer h.end(c)
	}
	defer context.AfterFunc(ctx, c.Gate.Close)()
	if err := c.Gate.Release(h.forker.Mark(plan, c.Handle.Marker)); err != nil {
		lack := LackAtExec(plan, err)
		if errors.Is(err, gate.ErrDied) {
			exit, _ = c.Main.Wait(ctx) // without the exit status, the counters may still show a shortage
			lack = LackBehindGate(exit, stream, before)
		} else if ctx.Err() != nil {
			lack = lackBehindExit(exit, stream, before)
		}
		if lack != "" {
			err = lack
		}
		return exit, "", notStarted(ctx, err)
	}
	exit, err = c.Main.Wait(ctx)
	var lack shortage.Lack
	switch {
	case !exit.OK():
		lack = lackBehindExit(exit, stream, before)
	case !helper.ReadOnly && LackInOutput(stream) == shortage.Tasks:
		// A stop script that could not fork `ps` finds nothing to stop, and succeeds.
		lack = shortage.Tasks
	}
	if lack != "" {
		err = unmadeError{lack}
	}
	return exit, detail.LastOutput(stream, helper.Secrets), err
}

func (h *Helpers) fork(ctx context.Context, plan gate.Plan, helper Helper) (f Forked, err error) {
	stream, childEnd, err := output.Capture(helper.Log)
	if err != nil {
		return f, err
	}
	defer childEnd.Close()
	shareWith(childEnd, plan.User)
	if f.Child, err = h.forker.Fork(ctx, h.markers.Next(), gate.Fork{Label: helper.Label, Output: childEnd}); err != nil {
		stream.Close()
	}
	f.Stream = stream
	return f, err
}

// notStarted explains why a helper's program has not run.
func notStarted(ctx context.Context, err error) error {
	switch lack := shortage.Behind(err); {
	case lack != "":
		err = lack
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		err = ErrSlowStart
	case ctx.Err() != nil:
		return ctx.Err()
	}
	return unmadeError{err}
}

// end waits even for a helper that cannot be killed, so that those cannot pile up.
func (h *Helpers) end(c *Child) {
	c.Gate.Close()
	if members := contain.Of(c.Handle); !c.Main.Ended() || !members.Empty() {
		fallback := time.AfterFunc(SearchPatience, func() { SignalDirectly(c.Main, unix.SIGKILL) })
		if err := members.Kill(context.Background()); err != nil {
			h.log.Warn("cannot end a probe", zap.Error(err))
		}
		fallback.Stop()
	}
	c.Main.Reap()
	c.Main.Close()
	h.forker.RemoveCgroup(c.Handle)
}

// endReadOnly waits a second for a helper to die, and then leaves it to the
// background. outcome is the error of its run.
func (h *Helpers) endReadOnly(c *Child, key string, outcome error) {
	run := &unkilledRun{gone: make(chan struct{})}
	h.work.Go(func() {
		h.end(c)
		h.unkilled.ended(key, run)
	})
	select {
	case <-run.gone:
		return
	case <-time.After(time.Second):
	}
	if IsUnmade(outcome) {
		run.unmade = outcome
	} else if _, err := detector.Inspect(c.Handle.Main.PID); shortage.Behind(err) != "" && c.Main.Ended() {
		run.unmade = unmadeError{shortage.Behind(err)}
	}
	h.unkilled.add(key, run)
}
