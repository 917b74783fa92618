package runner

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/cgroup"
	"coppice/internal/run/contain"
	"coppice/internal/run/gate"
)

// sweepGrace is how long a leftover has between SIGTERM and SIGKILL.
const sweepGrace = 5 * time.Second

// Search is a look for what earlier monitors of a runner's Dir have left.
type Search struct {
	r *Runner
	// since is the serial after which the markers are this runner's own.
	since uint32
	// running holds the markers, and newest the incarnations, of the jobs that will be adopted.
	running map[string]bool
	newest  map[apptree.Name]uint64
	// owners and subtrees also have those of the recorded jobs, which are others
	// than this runner's if the folder has moved or the boot id reads differently.
	owners   map[contain.Owner]bool
	subtrees map[cgroup.Group]bool
}

// BeginSearch must come before any Do. What the search finds is none of the
// recorded jobs that still run, and none that this runner starts.
func (r *Runner) BeginSearch(recorded []job.Recorded) *Search {
	s := r.newSearch(r.jobOwner)
	for _, known := range recorded {
		h := known.Handle
		if owner, _, ok := splitMarker(h.Marker); ok && h.Unit == "" {
			s.owners[owner] = true
			if h.Cgroup != "" {
				s.subtrees[cgroup.Group(filepath.Dir(h.Cgroup))] = true
			}
		}
		// Adoption does not look for the processes of another boot.
		s.running[h.Marker] = !known.Gone && h.Main.Boot == detector.BootID()
		if !known.Gone {
			s.newest[known.ID.Name] = known.ID.Incarnation
		}
	}
	return s
}

func (r *Runner) newSearch(owner contain.Owner) *Search {
	return &Search{
		r: r, since: r.serial.Load(), running: map[string]bool{}, newest: map[apptree.Name]uint64{},
		owners: map[contain.Owner]bool{owner: true}, subtrees: map[cgroup.Group]bool{r.subtree: true},
	}
}

func splitMarker(marker string) (owner contain.Owner, serial uint32, ok bool) {
	_, err := fmt.Sscanf(marker, "%016x-%08x", (*uint64)(&owner), &serial)
	return owner, serial, err == nil && owner.Owns(marker)
}

// accountsFor reports whether the job with that marker is adopted or new.
func (s *Search) accountsFor(marker string) bool {
	owner, serial, _ := splitMarker(marker)
	return s.running[marker] || owner == s.r.jobOwner && serial-s.since-1 < s.r.serial.Load()-s.since
}

// Leftovers returns the processes, addresses and resources that nothing accounts
// for, and tidies away empty cgroups and unused FIFOs. After an error it may be repeated.
func (s *Search) Leftovers() ([]job.Leftover, error) {
	handles, err := s.handles()
	if err != nil {
		return nil, err
	}
	resources, err := s.resources()
	if err != nil {
		return nil, err
	}
	var found []job.Leftover
	for _, marker := range slices.Sorted(maps.Keys(handles)) {
		h := handles[marker]
		members, err := contain.Of(h).Members()
		if err != nil {
			return nil, err
		}
		if len(members) == 0 && contain.Of(h).Empty() {
			s.r.removeCgroup(h)
			continue
		}
		left := job.Leftover{Where: "cgroup " + h.Cgroup}
		if len(members) > 0 {
			left.Where = fmt.Sprintf("process %d", members[0].PID)
		}
		left.ID, h.Address = identify(marker, members)
		resource, noted := resources[marker]
		if delete(resources, marker); noted && left.ID == (job.ID{}) {
			left.ID = resource.ID
		}
		left.End = func(ctx context.Context) error {
			// The kill comes first, so that no start can follow the agent's stop.
			err := s.r.endLeftover(ctx, h, sweepGrace)
			if noted {
				err = errors.Join(err, resource.End(ctx))
			}
			return err
		}
		found = append(found, left)
	}
	for _, marker := range slices.Sorted(maps.Keys(resources)) {
		found = append(found, resources[marker])
	}
	fifos, _ := os.ReadDir(filepath.Join(s.r.cfg.Dir, fifoFolder)) // an unused FIFO does no harm
	for _, fifo := range fifos {
		if !s.accountsFor(fifo.Name()) {
			_ = os.Remove(s.r.fifoPath(fifo.Name()))
		}
	}
	return found, nil
}

// identify asks each member, since many servers write their title over their environment.
func identify(marker string, members []detector.Entry) (job.ID, netip.Prefix) {
	for _, member := range members {
		variable := func(name string) string { return contain.Variable(member.PID, name) }
		if variable(contain.MarkerVariable) != marker {
			continue
		}
		// Any program can have this variable, and would cost the host that address.
		// IsGate is last: it would wait without limit for a process on which Variable gives up.
		if address, err := netip.ParsePrefix(variable(addressVariable)); err == nil && gate.IsGate(member.PID) {
			argv, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", member.PID)) // it may have ended
			_, label, _ := strings.Cut(strings.TrimRight(string(argv), "\x00"), "\x00")
			name, incarnation, _ := strings.Cut(label, "#")
			return job.IDOf(name, incarnation), address
		}
		if id := job.IDOf(variable("COPPICE_NAME"), variable("COPPICE_INCARNATION")); id != (job.ID{}) {
			return id, netip.Prefix{}
		}
	}
	return job.ID{}, netip.Prefix{}
}

// handles rebuilds those of the owners' jobs that nothing accounts for, by marker.
func (s *Search) handles() (map[string]job.Handle, error) {
	found, subtrees := map[string]job.Handle{}, maps.Clone(s.subtrees)
	for owner := range s.owners {
		marked, err := contain.Marked(owner)
		if err != nil {
			return nil, err
		}
		for marker, process := range marked {
			if s.accountsFor(marker) {
				continue
			}
			found[marker] = job.Handle{Marker: marker}
			if group, err := cgroup.Of(process.PID); err == nil && filepath.Base(string(group)) == marker {
				subtrees[cgroup.Group(filepath.Dir(string(group)))] = true
			}
		}
	}
	delete(subtrees, "")
	for subtree := range subtrees {
		groups, err := subtree.Children()
		if err != nil {
			return nil, err
		}
		for _, group := range groups {
			marker := filepath.Base(string(group))
			if owner, _, ok := splitMarker(marker); !ok || !s.owners[owner] || s.accountsFor(marker) {
				continue
			}
			h := job.Handle{Marker: marker, Cgroup: string(group)}
			// What bears the marker may have left its cgroup.
			if _, marked := found[marker]; marked && contain.Of(h).Empty() {
				s.r.removeCgroup(h)
				continue
			}
			found[marker] = h
		}
	}
	return found, nil
}

// endOldProbes kills the probes that were running when an earlier monitor died.
func (r *Runner) endOldProbes() {
	defer close(r.oldProbesGone)
	ctx, cancel := context.WithTimeout(r.ctx, time.Second)
	defer cancel()
	handles, err := r.newSearch(r.probeOwner).handles()
	errs := make([]error, len(handles))
	var ending sync.WaitGroup
	for i, h := range slices.Collect(maps.Values(handles)) {
		ending.Go(func() { errs[i] = r.endLeftover(ctx, h, 0) })
	}
	ending.Wait()
	if err := errors.Join(append(errs, err)...); err != nil && r.ctx.Err() == nil {
		r.cfg.Log.Warn("cannot end the probes of an earlier monitor", zap.Error(err))
	}
}

// endLeftover sends SIGTERM, and SIGKILL after grace or half of the time that ctx leaves.
func (r *Runner) endLeftover(ctx context.Context, h job.Handle, grace time.Duration) error {
	if deadline, ok := ctx.Deadline(); ok {
		grace = min(grace, time.Until(deadline)/2)
	}
	members := contain.Of(h)
	if grace > 0 {
		polite, cancel := context.WithTimeout(ctx, grace)
		defer cancel()
		// Kill has the last word on whatever fails before it.
		_ = members.Terminate(unix.SIGTERM)
		_ = members.AwaitEmpty(polite)
	}
	ctx, cancel := context.WithTimeout(ctx, killPatience)
	defer cancel()
	if err := errors.Join(members.Kill(ctx), removeAddress(h)); err != nil {
		return err
	}
	r.removeCgroup(h)
	return nil
}
