package runner

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/internal/cgroup"
	"coppice/internal/contain"
	"coppice/internal/gate"
	"coppice/internal/job"
)

const sweepGrace = 5 * time.Second

// Sweep ends whatever earlier monitors of this Dir left running and this runner
// has not adopted, and returns how many processes it found. They get SIGTERM,
// and SIGKILL after five seconds or half of the time that ctx leaves.
func (r *Runner) Sweep(ctx context.Context) (int, error) {
	grace := sweepGrace
	if deadline, ok := ctx.Deadline(); ok {
		grace = min(grace, time.Until(deadline)/2)
	}
	fifos, _ := os.ReadDir(filepath.Join(r.cfg.Dir, fifoFolder)) // only to tidy them away
	count, err := r.sweep(ctx, r.jobOwner, grace)
	resources, stopErr := r.sweepResources(ctx)
	count, err = count+resources, errors.Join(err, stopErr)
	ours := r.markers()
	for _, fifo := range fifos {
		if err == nil && !ours[fifo.Name()] {
			_ = os.Remove(r.fifoPath(fifo.Name())) // an unused FIFO does no harm
		}
	}
	return count, err
}

// markers returns the markers of this runner's jobs.
func (r *Runner) markers() map[string]bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	markers := map[string]bool{}
	for _, t := range r.tasks {
		markers[t.marker] = true
	}
	return markers
}

// endOldProbes kills the probes that were running when an earlier monitor died.
func (r *Runner) endOldProbes() {
	defer close(r.oldProbesGone)
	ctx, cancel := context.WithTimeout(r.ctx, time.Second)
	defer cancel()
	if _, err := r.sweep(ctx, r.probeOwner, 0); err != nil && r.ctx.Err() == nil {
		r.cfg.Log.Warn("cannot end the probes of an earlier monitor", zap.Error(err))
	}
}

func (r *Runner) sweep(ctx context.Context, owner contain.Owner, grace time.Duration) (int, error) {
	handles, err := r.leftovers(owner)
	polite, cancel := context.WithTimeout(ctx, grace)
	defer cancel()
	counts, errs := make([]int, len(handles)), make([]error, len(handles))
	var ending sync.WaitGroup
	for i, h := range handles {
		ending.Go(func() { counts[i], errs[i] = r.endLeftover(ctx, polite, h) })
	}
	ending.Wait()
	total := 0
	for _, count := range counts {
		total += count
	}
	return total, errors.Join(append(errs, err)...)
}

func (r *Runner) endLeftover(ctx, polite context.Context, h job.Handle) (int, error) {
	members := contain.Of(h)
	// Kill has the last word on whatever fails before it.
	found, _ := members.Members()
	if polite.Err() == nil {
		_ = members.Terminate(unix.SIGTERM)
		_ = members.AwaitEmpty(polite)
	}
	if err := errors.Join(members.Kill(ctx), removeAddress(h)); err != nil {
		return len(found), err
	}
	r.removeCgroup(h)
	return len(found), nil
}

// leftovers rebuilds the handles of the owner's jobs that are not this runner's.
func (r *Runner) leftovers(owner contain.Owner) ([]job.Handle, error) {
	found := map[string]job.Handle{}
	marked, err := contain.Marked(owner)
	subtrees := map[cgroup.Group]bool{r.subtree: true}
	for marker, process := range marked {
		h := job.Handle{Marker: marker}
		// Any program can have these variables, and would cost the host that address.
		// IsGate is last: it would wait without limit for a process on which Variable gives up.
		if owner == r.jobOwner && contain.Variable(process.PID, contain.MarkerVariable) == marker && gate.IsGate(process.PID) {
			h.Address, _ = netip.ParsePrefix(contain.Variable(process.PID, addressVariable))
		}
		found[marker] = h
		if group, err := cgroup.Of(process.PID); err == nil && filepath.Base(filepath.Dir(string(group))) == r.subtreeName() {
			subtrees[cgroup.Group(filepath.Dir(string(group)))] = true
		}
	}
	delete(subtrees, "")
	for subtree := range subtrees {
		groups, listErr := subtree.Children()
		err = errors.Join(err, listErr)
		for _, group := range groups {
			marker := filepath.Base(string(group))
			found[marker] = job.Handle{Marker: marker, Cgroup: string(group), Address: found[marker].Address}
		}
	}
	ours := r.markers()
	var handles []job.Handle
	for marker, h := range found {
		if owner.Owns(marker) && !ours[marker] {
			handles = append(handles, h)
		}
	}
	return handles, err
}
