package up

import (
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"coppice/apptree"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

// localFlag gives a daemon a decider's loopback address. It also tells the daemons
// of `coppice up` from those that were started by hand.
const localFlag = "--local"

// fleet is the daemons of one run. Once started, each is restarted until it is
// retired.
type fleet struct {
	folder   *folder
	screen   *screen
	launcher launcher
	children []*child
	// failed carries the first error that must end the run.
	failed chan error
	// allServed says that every daemon has served once.
	allServed atomic.Bool
}

func newFleet(folder *folder, screen *screen, hosts []apptree.HostName) (*fleet, error) {
	binary, err := os.Executable()
	if err != nil {
		return nil, fmt.Errorf("cannot find this program's own file: %w", err)
	}
	f := &fleet{folder: folder, screen: screen, launcher: launcher{folder, binary}, failed: make(chan error, 1)}
	add := func(kind statedir.Daemon, host apptree.HostName, config string) {
		f.children = append(f.children, &child{kind: kind, host: host, config: config, files: statedir.FilesOf(folder.dir, kind, host)})
	}
	for _, name := range folder.deciders() {
		add(statedir.Decider, name, folder.definition())
	}
	for _, host := range hosts {
		add(statedir.Monitor, host, folder.definition())
	}
	for _, host := range folder.removedHosts() {
		add(statedir.Monitor, host, folder.removedHostDefinition(host))
	}
	return f, nil
}

func (f *fleet) fail(err error) {
	select {
	case f.failed <- err:
	default:
	}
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
		if c.restarter == nil {
			c.restarter = new(start(func(ctx context.Context) { f.keepRunning(ctx, c) }))
		}
	}
}

func (f *fleet) started(kind statedir.Daemon) bool {
	return slices.ContainsFunc(f.of(kind), func(c *child) bool { return c.restarter != nil })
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
			conn, err := statedir.Dial(ctx, "unix", c.files.Socket())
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
