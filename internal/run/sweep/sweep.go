// Package sweep finds and ends the processes that earlier monitors forked and that
// the store does not know, as after the restore of an old copy of it.
//
// It finds only what bears a marker of this monitor's folder or of a recorded job, and
// never a job that will be adopted or that this monitor has started. The runner calls
// it for the processes of every kind, and then lets each driver add to what was found.
package sweep

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/cgroup"
	"coppice/internal/run/contain"
	"coppice/internal/run/environment"
	"coppice/internal/run/jobdir"
	"coppice/internal/run/launch"
)

// Grace is how long a leftover has between SIGTERM and SIGKILL.
const Grace = 5 * time.Second

// Leftover is a job.Leftover with what a driver needs to recognise it.
type Leftover struct {
	job.Leftover
	// Marker and Members are set for one that has processes.
	Marker  string
	Members []detector.Entry
}

// Search looks for the processes that one owner's markers stand for.
type Search struct {
	forker  *launch.Forker
	markers *launch.Markers
	// adopted holds the markers of the jobs that will be adopted.
	adopted map[string]bool
	// owners and subtrees also have those of the recorded jobs, which are others
	// than this monitor's if the folder has moved or the boot id reads differently.
	owners   map[contain.Owner]bool
	subtrees map[cgroup.Group]bool
}

// New returns a search that spares the markers which this monitor has issued, and the
// recorded jobs that may still run. Those must all have been forked through a gate.
func New(forker *launch.Forker, markers *launch.Markers, recorded []job.Recorded) *Search {
	s := &Search{
		forker: forker, markers: markers, adopted: map[string]bool{},
		owners: map[contain.Owner]bool{markers.Owner(): true}, subtrees: map[cgroup.Group]bool{forker.Subtree(): true},
	}
	for _, known := range recorded {
		h := known.Handle
		if owner, _, ok := launch.SplitMarker(h.Marker); ok {
			s.owners[owner] = true
			if h.Cgroup != "" {
				s.subtrees[cgroup.Group(filepath.Dir(h.Cgroup))] = true
			}
		}
		// Adoption does not look for the processes of another boot.
		s.adopted[h.Marker] = !known.Gone && h.Main.Boot == detector.BootID()
	}
	return s
}

// AccountsFor reports whether the job with that marker is adopted or new.
func (s *Search) AccountsFor(marker string) bool {
	return s.adopted[marker] || s.markers.Issued(marker)
}

// Leftovers returns one leftover for each marker that has processes and is not
// accounted for, and removes the empty cgroups of the others. Their End waits for
// grace before it kills. After an error it may be repeated.
func (s *Search) Leftovers(grace time.Duration) ([]Leftover, error) {
	handles, err := s.handles()
	if err != nil {
		return nil, err
	}
	var found []Leftover
	for _, marker := range slices.Sorted(maps.Keys(handles)) {
		h := handles[marker]
		members, err := contain.Of(h).Members()
		if err != nil {
			return nil, err
		}
		if len(members) == 0 && contain.Of(h).Empty() {
			s.forker.RemoveCgroup(h)
			continue
		}
		left := job.Leftover{ID: identify(marker, members), Where: "cgroup " + h.Cgroup, End: func(ctx context.Context) error { return s.end(ctx, h, grace) }}
		if len(members) > 0 {
			left.Where = fmt.Sprintf("process %d", members[0].PID)
		}
		found = append(found, Leftover{Leftover: left, Marker: marker, Members: members})
	}
	return found, nil
}

// RemoveFIFOs removes those of the jobs that are not accounted for.
func (s *Search) RemoveFIFOs(dir jobdir.Folder) {
	fifos, _ := os.ReadDir(dir.FIFOs()) // an unused FIFO does no harm
	for _, fifo := range fifos {
		if !s.AccountsFor(fifo.Name()) {
			_ = os.Remove(dir.FIFO(fifo.Name()))
		}
	}
}

// KillAll kills at once all that is not accounted for.
func (s *Search) KillAll(ctx context.Context) error {
	handles, err := s.handles()
	errs := make([]error, len(handles))
	var ending sync.WaitGroup
	for i, h := range slices.Collect(maps.Values(handles)) {
		ending.Go(func() { errs[i] = s.end(ctx, h, 0) })
	}
	ending.Wait()
	return errors.Join(append(errs, err)...)
}

// identify asks each member, since many servers write their title over their environment.
func identify(marker string, members []detector.Entry) job.ID {
	for _, member := range members {
		variable := func(name string) string { return contain.Variable(member.PID, name) }
		if variable(contain.MarkerVariable) != marker {
			continue
		}
		if id := job.IDOf(variable(environment.NameVariable), variable(environment.IncarnationVariable)); id != (job.ID{}) {
			return id
		}
	}
	return job.ID{}
}

// handles returns a handle for each marker of the owners that is not accounted for.
func (s *Search) handles() (map[string]job.Handle, error) {
	found, subtrees := map[string]job.Handle{}, maps.Clone(s.subtrees)
	for owner := range s.owners {
		marked, err := contain.Marked(owner)
		if err != nil {
			return nil, err
		}
		for marker, process := range marked {
			if s.AccountsFor(marker) {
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
			if owner, _, ok := launch.SplitMarker(marker); !ok || !s.owners[owner] || s.AccountsFor(marker) {
				continue
			}
			h := job.Handle{Marker: marker, Cgroup: string(group)}
			// What bears the marker may have left its cgroup.
			if _, marked := found[marker]; marked && contain.Of(h).Empty() {
				s.forker.RemoveCgroup(h)
				continue
			}
			found[marker] = h
		}
	}
	return found, nil
}

// end sends SIGTERM, and SIGKILL after grace or half of the time that ctx leaves.
func (s *Search) end(ctx context.Context, h job.Handle, grace time.Duration) error {
	if deadline, ok := ctx.Deadline(); ok {
		grace = min(grace, time.Until(deadline)/2)
	}
	members := contain.Of(h)
	if grace > 0 {
		polite, cancel := context.WithTimeout(ctx, grace)
		defer cancel()
		// If these fail, the Kill below does the work and reports what remains.
		_ = members.Terminate(unix.SIGTERM)
		_ = members.AwaitEmpty(polite)
	}
	ctx, cancel := context.WithTimeout(ctx, launch.KillPatience)
	defer cancel()
	if err := members.Kill(ctx); err != nil {
		return err
	}
	s.forker.RemoveCgroup(h)
	return nil
}
