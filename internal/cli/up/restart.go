package up

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"
	"unicode"

	"coppice/internal/daemon"
	"coppice/internal/daemon/revive"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/spawn"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

const (
	// A daemon that exits with an error within startWindow has failed to start. After
	// maxFailures such failures in a row, a shutdown waits for it no longer.
	startWindow = 10 * time.Second
	maxFailures = 5
)

// restartPause grows while a daemon keeps dying. Its limit lets a daemon that is
// killed again and again still come back within a lease.
var restartPause = backoff.Doubling{First: 50 * time.Millisecond, Max: 500 * time.Millisecond}

// keepRunning runs the daemon again and again until ctx ends. A failure to start
// ends the whole run, but only before all daemons have served once, and never if the
// cause is the host's lack of tasks, descriptors or memory.
func (f *fleet) keepRunning(ctx context.Context, c *child) {
	// told is the cause of failure that was last reported.
	told := ""
	for repeats := 0; ; repeats++ {
		began, logOffset := time.Now(), logSize(c.logPath())
		ended := c.run(ctx, f.launcher.commandLine(c))
		if ctx.Err() != nil {
			return
		}
		if time.Since(began) > revive.Steady {
			repeats, told = 0, ""
		}
		switch cause := startFailure(ended, time.Since(began), c.logPath(), logOffset); {
		case cause == nil:
			c.failures.Store(0)
			f.screen.note("%s %s; starting it again", c, describeEnd(ended))
		case f.movePort(c):
		case !f.allServed.Load() && !shortage.Mentioned(cause.Error()) && !errors.Is(cause, spawn.ErrHangs):
			f.fail(fmt.Errorf("%s cannot start: %w", c, cause))
			return
		default:
			c.failures.Add(1)
			// Report each cause once. Ignore digits, in which two reports of the same
			// crash of the Go runtime differ.
			if gist := strings.Map(withoutDigits, cause.Error()); gist != told {
				told = gist
				f.screen.note("%s cannot start, and is tried until it can; the applications are left as they are: %v", c, cause)
			}
		}
		if !wait.Sleep(ctx, pause(repeats)) {
			return
		}
	}
}

func withoutDigits(r rune) rune {
	if unicode.IsDigit(r) {
		return -1
	}
	return r
}

// startFailure returns why a daemon failed to start, or nil if it did start and then
// ended or was killed. Its log from logOffset on is that of this run.
func startFailure(ended error, ran time.Duration, logPath string, logOffset int64) error {
	var exit *spawn.ExitError
	switch {
	case !errors.As(ended, &exit):
		return withShortage(ended)
	case exit.Status.ExitStatus() == daemon.ExitForcedShutdown, ran > startWindow:
		return nil
	case exit.Status.Signaled() && exit.Status.Signal() != syscall.SIGABRT: // SIGABRT may be a crash of the Go runtime
		return nil
	}
	return withShortage(lastError(logPath, logOffset))
}

// pause is zero after a first death, and grows with each death that soon follows.
func pause(repeats int) time.Duration {
	if repeats == 0 {
		return 0
	}
	return restartPause.Nth(repeats - 1)
}

func describeEnd(ended error) string {
	var exit *spawn.ExitError
	switch {
	case !errors.As(ended, &exit):
		return "has ended (exit status 0)"
	case exit.Status.ExitStatus() == daemon.ExitForcedShutdown:
		return "shut itself down after too many failed rounds"
	}
	return fmt.Sprintf("has ended (%v)", exit)
}

// withShortage adds to the cause of a failed start what the host is short of, if
// anything.
func withShortage(cause error) error {
	if cause == nil {
		return nil
	}
	if lack := cmp.Or(shortage.WhyNoDescriptors(), shortage.WhyNoTasks()); lack != "" {
		return fmt.Errorf("%w: %s", cause, lack)
	}
	return cause
}

// movePort gives a decider another port if its own is taken, and reports whether it
// did. All daemons are then restarted, since each has that port on its command line.
func (f *fleet) movePort(c *child) bool {
	if c.kind != statedir.Decider {
		return false
	}
	if changed, err := f.folder.assignPorts(c.host); err != nil || !changed {
		return false
	}
	f.screen.note("the port of %s is taken, so it gets another, and the daemons are restarted", c)
	f.signal(syscall.SIGTERM)
	return true
}
