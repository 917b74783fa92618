package up

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
	"unicode"

	"coppice/apptree"
	"coppice/internal/daemon"
	"coppice/internal/daemon/revive"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/spawn"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

const (
	// An error within startWindow is a failure to start. After maxFailures of them
	// in a row, a shutdown waits no longer for the daemon.
	startWindow = 10 * time.Second
	maxFailures = 5
	// execPatience is how long an exec may hang.
	execPatience = 3 * time.Second
	// maxPause keeps a daemon that is killed again and again within a lease.
	maxPause = 500 * time.Millisecond
)

// child is one daemon, through all its restarts.
type child struct {
	fleet   *fleet
	kind    statedir.Daemon
	host    apptree.HostName
	config  string
	keeper  *task
	retired bool
	process atomic.Pointer[os.Process]
	// failures counts the starts in a row that have failed.
	failures atomic.Int32
}

func (c *child) String() string { return fmt.Sprintf("%s %s", c.kind, c.host) }

func (c *child) files() statedir.Files { return statedir.FilesOf(c.fleet.folder.dir, c.kind, c.host) }

func (c *child) signal(signal syscall.Signal) {
	if process := c.process.Load(); process != nil {
		_ = process.Signal(signal) // it may have ended
	}
}

func (c *child) retire() {
	if c.retired = true; c.keeper != nil {
		c.keeper.stop()
	}
}

// keep runs the daemon until ctx ends. It gives up only before the cluster is
// established, and never for the host's lack of tasks, descriptors or memory.
func (c *child) keep(ctx context.Context) {
	told := ""
	for repeats := 0; ; repeats++ {
		began, mark := time.Now(), logSize(c.logPath())
		ended := c.run(ctx)
		if ctx.Err() != nil {
			return
		}
		if time.Since(began) > revive.Steady {
			repeats, told = 0, ""
		}
		switch cause := c.whyUnstarted(ended, began, mark); {
		case cause == nil:
			c.failures.Store(0)
			c.fleet.screen.note("%s %s; starting it again", c, describeEnd(ended))
		case c.fleet.movePort(c):
		case !c.fleet.established.Load() && !shortage.Mentioned(cause.Error()) && !errors.Is(cause, spawn.ErrHangs):
			c.fleet.fail(fmt.Errorf("%s cannot start: %w", c, cause))
			return
		default:
			c.failures.Add(1)
			// Crashes of the runtime differ in their numbers.
			if gist := strings.Map(withoutDigits, cause.Error()); gist != told {
				told = gist
				c.fleet.screen.note("%s cannot start, and is tried until it can; the applications are left as they are: %v", c, cause)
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

// whyUnstarted returns nil for a daemon that ran and then ended, or was killed.
func (c *child) whyUnstarted(ended error, began time.Time, mark int64) error {
	var exit *spawn.ExitError
	switch {
	case !errors.As(ended, &exit):
		return withLack(ended)
	case exit.Status.ExitStatus() == daemon.ExitForcedShutdown, time.Since(began) > startWindow:
		return nil
	case exit.Status.Signaled() && exit.Status.Signal() != syscall.SIGABRT: // with which the runtime may crash
		return nil
	}
	return withLack(complaint(c.logPath(), mark))
}

// pause is nothing for the first death, and grows with each that soon follows.
func pause(repeats int) time.Duration {
	if repeats == 0 {
		return 0
	}
	return min(25*time.Millisecond<<min(repeats, 10), maxPause)
}

// run gives the daemon its own session, which Ctrl-C does not reach, and a file
// to log to, so that it needs nothing of this process. It returns how the daemon
// ended, or why it could not be run.
func (c *child) run(ctx context.Context) error {
	_ = statedir.MendFile(c.logPath(), 0) // a daemon without a log is better than none
	log, _ := os.OpenFile(c.logPath(), os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	program := c.fleet.program()
	starting, cancel := context.WithTimeout(ctx, execPatience)
	started, err := spawn.Program{
		Path: program, Args: append([]string{program}, c.fleet.arguments(c)...), Dir: "/", Files: []*os.File{2: log}, Session: true,
	}.Start(starting)
	cancel()
	log.Close()
	if err != nil {
		return err
	}
	process, _ := os.FindProcess(started.PID) // it never fails on Linux
	c.process.Store(process)
	defer c.process.Store(nil)
	ended := make(chan error, 1)
	go func() { ended <- started.Wait() }()
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
	}
	c.signal(syscall.SIGCONT)
	c.signal(syscall.SIGTERM)
	defer time.AfterFunc(stopWait, started.Kill).Stop()
	return <-ended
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
