package runner

import (
	"context"
	"errors"
	"os"
	"strings"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/run/contain"
	"coppice/internal/run/gate"
	"coppice/internal/run/output"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

// errand is a short command beside a job: a probe, a stop command or a call of an agent.
type errand struct {
	label   string
	secrets map[string]string
	// log, if set, gets the output.
	log *output.Log
	// check says that the errand only looks. Its verdict is then given even if it
	// cannot be killed, as on a hung disk, and it is its next run that waits.
	check bool
}

// lingerPatience is how long the verdict of a check waits for its processes to die.
const lingerPatience = time.Second

// unmadeError says that an errand did not run, or not with what it needed. So its
// failure says nothing of the job.
type unmadeError struct{ error }

func (e unmadeError) Unwrap() error { return e.error }

func isUnmade(err error) bool { return errors.As(err, &unmadeError{}) }

var errSlowStart = errors.New("its program could not be started in time; look for a hung disk or an overloaded host")

// runErrand returns only when nothing of the errand is left, unless it is a
// check. quote is a clause with its last output.
func (r *Runner) runErrand(ctx context.Context, plan gate.Plan, e errand) (exit detector.Exit, quote string, err error) {
	<-r.oldProbesGone
	if !r.enter() {
		return exit, "", context.Canceled
	}
	defer r.running.Done()
	key := e.label + "\x00" + strings.Join(plan.Command, "\x00")
	if left := r.awaitLingering(ctx, key); left != nil && left.unmade != nil {
		return exit, "", left.unmade
	} else if left != nil {
		return exit, "; an earlier run has outlived SIGKILL, so look for hung I/O or a change of user", ctx.Err()
	}
	before := shortage.Count()
	f, err := interruptible(ctx, func() (forked, error) { return r.forkErrand(ctx, plan, e) }, func(f forked) {
		r.endGate(f.child)
		f.out.stream.Close()
	})
	if err != nil {
		return exit, "", notStarted(ctx, err)
	}
	c, stream := f.child, f.out.stream
	defer stream.Close()
	if e.check {
		defer func() { r.endCheck(c, key, err) }()
	} else {
		defer r.endErrand(c)
	}
	defer context.AfterFunc(ctx, c.gate.Close)()
	if err := c.gate.Release(r.marked(plan, c.handle.Marker)); err != nil {
		lack := lackAtExec(plan, err)
		if errors.Is(err, gate.ErrDied) {
			exit, _ = c.main.Wait(ctx) // the tally may tell without it
			lack = lackBehindGate(exit, stream, before)
		} else if ctx.Err() != nil {
			lack = lackBehindExit(exit, stream, before)
		}
		if lack != "" {
			err = lack
		}
		return exit, "", notStarted(ctx, err)
	}
	exit, err = c.main.Wait(ctx)
	var lack shortage.Lack
	switch {
	case !exit.OK():
		lack = lackBehindExit(exit, stream, before)
	case !e.check && complaintIn(stream) == shortage.Tasks:
		// A stop script that could not fork `ps` finds nothing to stop, and succeeds.
		lack = shortage.Tasks
	}
	if lack != "" {
		err = unmadeError{lack}
	}
	return exit, lastOutput(stream, e.secrets), err
}

func (r *Runner) forkErrand(ctx context.Context, plan gate.Plan, e errand) (f forked, err error) {
	stream, childEnd, err := output.Capture(e.log)
	if err != nil {
		return f, err
	}
	defer childEnd.Close()
	shareWith(childEnd, plan.User)
	if f.child, err = r.fork(ctx, r.probeOwner.Marker(r.serial.Add(1)), gate.Fork{Label: e.label, Output: childEnd}); err != nil {
		stream.Close()
	}
	f.out.stream = stream
	return f, err
}

// notStarted explains why an errand's program has not run.
func notStarted(ctx context.Context, err error) error {
	switch lack := shortage.Behind(err); {
	case lack != "":
		err = lack
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		err = errSlowStart
	case ctx.Err() != nil:
		return ctx.Err()
	}
	return unmadeError{err}
}

// shareWith lets a user open /dev/stdout. If it fails, so will the change of user.
func shareWith(pipe *os.File, user *gate.Credentials) {
	if user != nil {
		_ = pipe.Chown(user.UID, user.GID)
	}
}

// endGate ends a gate that was never released. That takes no descriptor, and
// such a gate has no children to look for.
func (r *Runner) endGate(c *child) {
	c.gate.Close()
	_ = c.main.Signal(unix.SIGKILL)          // it exits without, unless it is stopped
	_, _ = c.main.Wait(context.Background()) // it fails only once closed
	c.main.Reap()
	c.main.Close()
	r.removeCgroup(c.handle)
}

// endErrand waits even for an unkillable one, so that they cannot pile up.
func (r *Runner) endErrand(c *child) {
	c.gate.Close()
	if members := contain.Of(c.handle); !c.main.Ended() || !members.Empty() {
		fallback := time.AfterFunc(searchPatience, func() { signalHeld(c.main, unix.SIGKILL) })
		if err := members.Kill(context.Background()); err != nil {
			r.cfg.Log.Warn("cannot end a probe", zap.Error(err))
		}
		fallback.Stop()
	}
	c.main.Reap()
	c.main.Close()
	r.removeCgroup(c.handle)
}

// lingerer is a check that is not known to have ended, long after its SIGKILL.
type lingerer struct {
	gone chan struct{}
	// unmade is set if that is the host's doing, and not the check's.
	unmade error
}

// endCheck leaves a check that will not die to the background. outcome is its error.
func (r *Runner) endCheck(c *child, key string, outcome error) {
	l := &lingerer{gone: make(chan struct{})}
	r.running.Go(func() {
		r.endErrand(c)
		r.mu.Lock()
		defer r.mu.Unlock()
		if close(l.gone); r.lingering[key] == l {
			delete(r.lingering, key)
		}
	})
	select {
	case <-l.gone:
		return
	case <-time.After(lingerPatience):
	}
	if isUnmade(outcome) {
		l.unmade = outcome
	} else if _, err := detector.Inspect(c.handle.Main.PID); shortage.Behind(err) != "" && c.main.Ended() {
		l.unmade = unmadeError{shortage.Behind(err)}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !wait.IsClosed(l.gone) {
		r.lingering[key] = l
	}
}

// awaitLingering returns the last run of a check, if that outlasts ctx.
func (r *Runner) awaitLingering(ctx context.Context, key string) *lingerer {
	r.mu.Lock()
	l := r.lingering[key]
	r.mu.Unlock()
	if l == nil {
		return nil
	}
	select {
	case <-l.gone:
		return nil
	case <-ctx.Done():
		return l
	}
}
