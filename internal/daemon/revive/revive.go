// Package revive restarts Coppice's own daemons where no service manager does.
//
// A daemon that dies is restarted with the command that started it, and one that was
// stopped on purpose is not. A command read from a file is run only if this same user
// wrote the file during this boot.
//
// A decider calls [Request], which keeps a record of its process and command in the
// state folder, and [Withdraw] before it stops on purpose. The monitor on its host
// calls [Watch], which restarts a decider that has died and left its record. The
// guard restarts the monitor with a [Command] that the monitor has sent it.
package revive

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"coppice/internal/sys/backoff"
	"coppice/internal/sys/spawn"
)

// Command is how a daemon was started.
type Command struct {
	Path string
	Args []string
	Dir  string
}

// Self returns the command of this process. Its path is the one on disk, so that
// a restart picks up an upgrade.
func Self() (*Command, error) {
	path, err := os.Executable()
	if err != nil {
		return nil, err
	}
	dir, err := os.Getwd()
	if err != nil {
		dir = "/" // it has been removed, so no relative path can be in use
	}
	return &Command{Path: asInvoked(os.Args[0], path), Args: os.Args, Dir: dir}, nil
}

// asInvoked returns the path by which the binary was started, with its symbolic links
// unresolved, since an upgrade may point a link at a new release and delete the old one.
func asInvoked(name, binary string) string {
	path, err := exec.LookPath(name)
	if err == nil {
		path, err = filepath.Abs(path)
	}
	// What /proc/self/exe stands for depends on who runs it.
	if target, _ := filepath.EvalSymlinks(path); err != nil || target != binary || strings.HasPrefix(path, "/proc/") {
		return binary
	}
	return path
}

// Managed reports whether systemd started this very process, and so restarts it.
func Managed() bool { return os.Getenv("SYSTEMD_EXEC_PID") == strconv.Itoa(os.Getpid()) }

// execTimeout is how long an exec may hang. The next attempt may find another file there.
const execTimeout = 3 * time.Second

// Start runs the command in its own session, logging where this process does.
// The channel is closed when it has ended.
func (c *Command) Start() (<-chan struct{}, error) {
	child, err := start(c.Path, c.Args, c.Dir)
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, os.ErrPermission) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ESTALE) {
		// The working folder may be what is gone, so try without it.
		child, err = start(c.Path, c.absoluteArgs(), "/")
	}
	if err != nil {
		return nil, err
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = child.Wait() // its own log says why it ended
	}()
	return ended, nil
}

func start(path string, args []string, dir string) (*spawn.Child, error) {
	ctx, cancel := context.WithTimeout(context.Background(), execTimeout)
	defer cancel()
	return spawn.Program{Path: path, Args: args, Dir: dir, Files: []*os.File{2: os.Stderr}, Session: true}.Start(ctx)
}

// pathFlags are the daemons' flags that take a path.
var pathFlags = []string{"--config", "--keys", "--state", "--dir"}

// absoluteArgs returns arguments that mean the same in any folder.
func (c *Command) absoluteArgs() []string {
	absolute := func(path string) string {
		if path == "" || filepath.IsAbs(path) {
			return path
		}
		return filepath.Join(c.Dir, path)
	}
	args := slices.Clone(c.Args)
	for i := 1; i < len(args); i++ {
		if flag, path, joined := strings.Cut(args[i], "="); joined && slices.Contains(pathFlags, flag) {
			args[i] = flag + "=" + absolute(path)
		} else if slices.Contains(pathFlags, args[i-1]) {
			args[i] = absolute(args[i])
		}
	}
	return args
}

// Pause returns how long to wait before the nth attempt in a row, from zero. Even
// the first leaves a moment for whoever killed the daemon to start it themselves.
// It stays short, so that a daemon is back soon after the cause is fixed.
func Pause(attempt int) time.Duration {
	return backoff.Doubling{First: 100 * time.Millisecond, Max: 2 * time.Second}.Nth(attempt)
}

// Steady is how long a daemon must run for its next death to count as the first.
const Steady = 2 * time.Second
