package runner

import (
	"context"
	"errors"
	"time"

	"coppice/internal/run/contain"
)

// searchBesideTasks is the search of a monitor whose store knows only this runner's jobs.
func (r *Runner) searchBesideTasks(owner contain.Owner) *Search {
	search := r.newSearch(owner)
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range r.tasks {
		search.running[t.marker] = true
	}
	return search
}

// Sweep ends all leftovers, and counts their processes and resources.
func (r *Runner) Sweep(ctx context.Context) (count int, err error) {
	search := r.searchBesideTasks(r.jobOwner)
	handles, _ := search.handles()
	for _, h := range handles {
		members, _ := contain.Of(h).Members()
		count += len(members)
	}
	resources, _ := search.resources()
	found, err := search.Leftovers()
	for _, left := range found {
		err = errors.Join(err, left.End(ctx))
	}
	return count + len(resources), err
}

// sweep ends the processes and addresses of leftovers with another grace, and counts the processes.
func (r *Runner) sweep(ctx context.Context, owner contain.Owner, grace time.Duration) (count int, err error) {
	handles, err := r.searchBesideTasks(owner).handles()
	for marker, h := range handles {
		members, _ := contain.Of(h).Members()
		_, h.Address = identify(marker, members)
		count, err = count+len(members), errors.Join(err, r.endLeftover(ctx, h, grace))
	}
	return count, err
}
