package runner

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/cgroup"
	"coppice/internal/run/contain"
	"coppice/internal/run/gate"
)

// child is a gate that has been forked.
type child struct {
	gate   *gate.Gate
	main   *detector.Process
	handle job.Handle
}

func (r *Runner) fork(ctx context.Context, marker string, f gate.Fork) (c *child, err error) {
	select {
	case r.forks <- struct{}{}:
		defer func() { <-r.forks }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	h := job.Handle{Marker: marker}
	if r.subtree != "" {
		group := r.subtree.Child(marker)
		h.Cgroup = string(group)
		defer func() {
			if err != nil {
				r.removeCgroup(h)
			}
		}()
		if f.Cgroup, err = group.Create(); err != nil {
			return nil, fmt.Errorf("cannot make its cgroup: %w; check the monitor's rights and limits there", err)
		}
		defer f.Cgroup.Close()
	}
	f.Env = append(f.Env, contain.MarkerVariable+"="+marker)
	g, err := gate.Start(f)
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
	return &child{gate: g, main: main, handle: h}, nil
}

// limitMark is 0 with cgroups, which need no such help.
func (r *Runner) limitMark(marker string) uint64 {
	if r.subtree != "" {
		return 0
	}
	return contain.LimitMark(marker)
}

func (r *Runner) removeCgroup(h job.Handle) {
	if err := contain.Of(h).Remove(); err != nil {
		r.cfg.Log.Warn("cannot remove an empty cgroup", zap.Error(err))
	}
	// An earlier monitor may have had its subtree elsewhere.
	parent := filepath.Dir(h.Cgroup)
	if parent != string(r.subtree) && strings.HasPrefix(filepath.Base(parent), subtreePrefix) {
		_ = cgroup.Group(parent).RemoveLeaf() // it goes with its last job
	}
}
