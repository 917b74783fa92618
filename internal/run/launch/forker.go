// Package launch forks the gates of jobs and of helper commands, each into a cgroup
// or with marks of its own, and tells a shortage of the host from a program's failure.
//
// Whatever it forks bears a marker before it can run, so package sweep finds it even
// if the monitor dies at once. Only a few forks are under way at a time. Package
// process calls it for jobs; probes and drivers call it for helper commands.
package launch

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/cgroup"
	"coppice/internal/run/contain"
	"coppice/internal/run/environment"
	"coppice/internal/run/gate"
)

const (
	// MaxForks is how many forks run at once. Each keeps one of GOMAXPROCS
	// until its child has had the CPU, so the program needs more than that.
	MaxForks = 2
	// SearchPatience is how long a kill may look for descendants while their parent
	// lives. After that the parent is killed with SignalDirectly.
	SearchPatience = 500 * time.Millisecond
	// KillPatience is how long processes may outlive SIGKILL before that is reported.
	KillPatience = 3 * time.Second

	subtreePrefix = "coppice-"
)

// Child is a gate that has been forked.
type Child struct {
	Gate   *gate.Gate
	Main   *detector.Process
	Handle job.Handle
}

// Forker forks gates so that all their descendants can be found: in a cgroup of their
// own, or without cgroups by marks and by being the parent of every orphan.
type Forker struct {
	log *zap.Logger
	// forks has a token for each fork under way.
	forks chan struct{}
	// subtree is empty without cgroups.
	subtree cgroup.Group

	mu     sync.Mutex
	closed bool
	// stopReaping is nil unless this process is the parent of its orphaned descendants.
	stopReaping func()
}

// NewForker uses a cgroup that is named after the owner, if cgroups are wanted and usable.
func NewForker(owner contain.Owner, cgroups bool, log *zap.Logger) (f *Forker, err error) {
	f = &Forker{log: log, forks: make(chan struct{}, MaxForks)}
	if cgroups {
		if f.subtree, err = cgroup.Subtree(subtreePrefix + owner.String()); err != nil {
			log.Info("cgroups are not usable; following process trees instead", zap.Error(err))
		}
	}
	// The init of a container inherits orphans whether it wants them or not.
	if f.subtree == "" || os.Getpid() == 1 {
		f.stopReaping, err = contain.ReapOrphans()
	}
	return f, err
}

// Subtree returns the cgroup that holds those of the gates, or "" without cgroups.
func (f *Forker) Subtree() cgroup.Group { return f.subtree }

// TakeInOrphans makes daemons children of this process from now on. Before Linux
// 6.15, only its parent is sure to learn how a process has ended.
func (f *Forker) TakeInOrphans() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.stopReaping == nil && !f.closed {
		f.stopReaping, _ = contain.ReapOrphans() // the cgroup finds them anyhow
	}
}

// Close leaves the processes running.
func (f *Forker) Close() {
	f.mu.Lock()
	f.closed = true
	stopReaping := f.stopReaping
	f.mu.Unlock()
	if stopReaping != nil {
		stopReaping()
	}
	if f.subtree != "" {
		_ = f.subtree.RemoveLeaf() // it stays while jobs are in it
	}
}

// Fork starts a gate, which waits for its release.
func (f *Forker) Fork(ctx context.Context, marker string, fork gate.Fork) (c *Child, err error) {
	select {
	case f.forks <- struct{}{}:
		defer func() { <-f.forks }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	h := job.Handle{Marker: marker}
	if f.subtree != "" {
		group := f.subtree.Child(marker)
		h.Cgroup = string(group)
		defer func() {
			if err != nil {
				f.RemoveCgroup(h)
			}
		}()
		if fork.Cgroup, err = group.Create(); err != nil {
			return nil, fmt.Errorf("cannot make its cgroup: %w; check the monitor's rights and limits there", err)
		}
		defer fork.Cgroup.Close()
	}
	fork.Env = append(fork.Env, contain.MarkerVariable+"="+marker)
	g, err := gate.Start(fork)
	if err != nil {
		return nil, fmt.Errorf("cannot fork: %w; check the limits on processes, open files and memory", err)
	}
	defer unix.Close(g.Pidfd)
	var main *detector.Process
	if h.Main, err = detector.Identify(g.PID); err == nil {
		main, err = detector.Open(h.Main)
	}
	if err != nil {
		g.Close()
		// The pid is that of our own unreaped child.
		_ = unix.Kill(g.PID, unix.SIGKILL)
		_, _ = unix.Wait4(g.PID, nil, 0, nil)
		return nil, fmt.Errorf("cannot watch it: %w; check the limit on open files", err)
	}
	return &Child{Gate: g, Main: main, Handle: h}, nil
}

// Mark gives a plan the marks by which its descendants are known.
func (f *Forker) Mark(plan gate.Plan, marker string) gate.Plan {
	// A cgroup needs no mark in a resource limit.
	if plan.ResidentLimit = 0; f.subtree == "" {
		plan.ResidentLimit = contain.LimitMark(marker)
	}
	return environment.WithVariables(plan, contain.MarkerVariable+"="+marker)
}

// EndGate ends a gate that was never released. That takes no descriptor, and
// such a gate has no children to look for.
func (f *Forker) EndGate(c *Child) {
	c.Gate.Close()
	_ = c.Main.Signal(unix.SIGKILL)          // closing is enough, unless the gate is suspended
	_, _ = c.Main.Wait(context.Background()) // it fails only once closed
	c.Main.Reap()
	c.Main.Close()
	f.RemoveCgroup(c.Handle)
}

// SignalDirectly signals a process and its group through the open pidfd, and so needs
// none of the descriptors that a search for descendants takes. main may be nil.
func SignalDirectly(main *detector.Process, sig unix.Signal) {
	if main != nil && main.SignalGroup(sig) != nil {
		_ = main.Signal(sig) // it may be gone
	}
}

// RemoveCgroup removes the cgroup of a job that has no process left.
func (f *Forker) RemoveCgroup(h job.Handle) {
	if err := contain.Of(h).Remove(); err != nil {
		f.log.Warn("cannot remove an empty cgroup", zap.Error(err))
	}
	// An earlier monitor may have had its subtree elsewhere.
	parent := filepath.Dir(h.Cgroup)
	if parent != string(f.subtree) && strings.HasPrefix(filepath.Base(parent), subtreePrefix) {
		_ = cgroup.Group(parent).RemoveLeaf() // it goes with its last job
	}
}
