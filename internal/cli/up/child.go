package up

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"coppice/apptree"
	"coppice/internal/sys/spawn"
	"coppice/internal/sys/statedir"
)

// execLimit is how long an exec may hang.
const execLimit = 3 * time.Second

// child is one daemon, through all its restarts. At most one process of it runs at a
// time.
type child struct {
	kind statedir.Daemon
	host apptree.HostName
	// config is the path of the definition that the daemon is given.
	config string
	files  statedir.Files
	// restarter is nil until the daemon is started. retired says that it is stopped for good.
	restarter *task
	retired   bool
	process   atomic.Pointer[os.Process]
	// failures counts the starts in a row that have failed.
	failures   atomic.Int32
	succession succession
}

func (c *child) String() string { return fmt.Sprintf("%s %s", c.kind, c.host) }

func (c *child) signal(signal syscall.Signal) {
	if process := c.process.Load(); process != nil {
		_ = process.Signal(signal) // it may have ended
	}
}

func (c *child) retire() {
	if c.retired = true; c.restarter != nil {
		c.restarter.stop()
	}
}

// run runs the daemon once, and stops it if ctx ends. It returns how the daemon
// ended, or why it could not be started. The daemon gets its own session, which
// Ctrl-C does not reach, and a file to log to, so it needs nothing of this process.
func (c *child) run(ctx context.Context, argv []string) error {
	_ = statedir.MendFile(c.logPath(), 0) // a daemon without a log is better than none
	log, _ := os.OpenFile(c.logPath(), os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	starting, cancel := context.WithTimeout(ctx, execLimit)
	started, err := spawn.Program{
		Path: argv[0], Args: argv, Dir: "/", Files: []*os.File{2: log}, Session: true,
	}.Start(starting)
	cancel()
	log.Close()
	if err != nil {
		return err
	}
	process, _ := os.FindProcess(started.PID) // it never fails on Linux
	c.process.Store(process)
	c.succession.noteStart()
	defer c.process.Store(nil)
	ended := make(chan error, 1)
	go func() { ended <- started.Wait() }()
	select {
	case err := <-ended:
		c.succession.noteDeath()
		return err
	case <-ctx.Done():
	}
	// A stopped process would not act on SIGTERM.
	c.signal(syscall.SIGCONT)
	c.signal(syscall.SIGTERM)
	defer time.AfterFunc(stopWait, started.Kill).Stop()
	return <-ended
}
