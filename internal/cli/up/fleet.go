package up

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"coppice/apptree"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

// localFlag also tells our daemons from those started by hand.
const localFlag = "--local"

// fleet is the daemons of one run.
type fleet struct {
	folder   *folder
	screen   *screen
	binary   string
	children []*child
	// failed brings what ends the run.
	failed chan error
	// established says that every daemon has served once.
	established atomic.Bool
}

func newFleet(folder *folder, screen *screen, hosts []apptree.HostName) (*fleet, error) {
	binary, err := os.Executable()
	if err != nil {
		return nil, fmt.Errorf("cannot find this program's own file: %w", err)
	}
	f := &fleet{folder: folder, screen: screen, binary: binary, failed: make(chan error, 1)}
	add := func(kind statedir.Daemon, host apptree.HostName, config string) {
		f.children = append(f.children, &child{fleet: f, kind: kind, host: host, config: config})
	}
	for _, name := range folder.deciders() {
		add(statedir.Decider, name, folder.definition())
	}
	for _, host := range hosts {
		add(statedir.Monitor, host, folder.definition())
	}
	for _, host := range folder.formerHosts() {
		add(statedir.Monitor, host, folder.former(host))
	}
	return f, nil
}

func (f *fleet) fail(err error) {
	select {
	case f.failed <- err:
	default:
	}
}

// withLack adds what the host lacks to the cause of a failed start.
func withLack(cause error) error {
	if cause == nil {
		return nil
	}
	if lack := cmp.Or(shortage.WhyNoDescriptors(), shortage.WhyNoTasks()); lack != "" {
		return fmt.Errorf("%w: %s", cause, lack)
	}
	return cause
}

// of returns the daemons of these kinds, except those that were stopped for good.
func (f *fleet) of(kinds ...statedir.Daemon) []*child {
	return slices.DeleteFunc(slices.Clone(f.children), func(c *child) bool { return c.retired || !slices.Contains(kinds, c.kind) })
}

func (f *fleet) hosts() (hosts []apptree.HostName) {
	for _, c := range f.of(statedir.Monitor) {
		hosts = append(hosts, c.host)
	}
	return hosts
}

func (f *fleet) start(kind statedir.Daemon) {
	for _, c := range f.of(kind) {
		if c.keeper == nil {
			c.keeper = new(start(c.keep))
		}
	}
}

func (f *fleet) started(kind statedir.Daemon) bool {
	return slices.ContainsFunc(f.of(kind), func(c *child) bool { return c.keeper != nil })
}

// stop ends the daemons of each kind in turn, those of one kind together.
func (f *fleet) stop(kinds ...statedir.Daemon) {
	for _, kind := range kinds {
		var all sync.WaitGroup
		for _, c := range f.of(kind) {
			all.Go(c.retire)
		}
		all.Wait()
	}
}

func (f *fleet) signal(signal syscall.Signal) {
	for _, c := range f.children {
		c.signal(signal)
	}
}

// awaitServing returns when each daemon of that kind has opened its store and its socket.
func (f *fleet) awaitServing(ctx context.Context, kind statedir.Daemon) error {
	for _, c := range f.of(kind) {
		for {
			conn, err := statedir.Dial(ctx, "unix", c.files().Socket())
			if err == nil {
				conn.Close()
				break
			}
			if !wait.Sleep(ctx, 3*time.Millisecond) {
				return ctx.Err()
			}
		}
	}
	return nil
}

// movePort reports whether a decider failed for want of its port. All daemons
// are then started again, since each was told that port.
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

func (f *fleet) arguments(c *child) []string {
	args := []string{
		string(c.kind), "--host", string(c.host), "--config", c.config, "--keys", f.folder.keys(), "--state", f.folder.dir,
		"--dir", filepath.Dir(f.folder.record.File), "--supervised",
	}
	for _, endpoint := range f.folder.endpoints() {
		args = append(args, localFlag, endpoint.String())
	}
	return args
}

// program is the file on disk, so that a daemon comes back upgraded.
func (f *fleet) program() string {
	if _, err := os.Stat(f.binary); err != nil {
		return "/proc/self/exe"
	}
	return f.binary
}
