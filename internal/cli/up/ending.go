package up

import (
	"context"
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
)

// ending is why a run ends by itself.
type ending struct {
	name apptree.Name
	// failure is nil if it has finished.
	failure error
}

// awaitEnding reports on the first of these applications and processes to finish, or to
// fail for good. It returns nil if ctx ends first.
func awaitEnding(ctx context.Context, dir string, names []apptree.Name) *ending {
	if len(names) == 0 {
		return nil
	}
	cluster := client.Local(dir)
	defer cluster.Close()
	for status := (*api.Status)(nil); ctx.Err() == nil; {
		if status, _ = cluster.NextStatus(ctx, "", status); status == nil || !status.Quorum || status.Halted || status.Applying {
			continue
		}
		for _, name := range names {
			if end := endingOf(status, name); end != nil {
				return end
			}
		}
	}
	return nil
}

// endingOf returns nil while more is to come of that name. What an operator has stopped
// or paused has not ended, since they mean to go on with it.
func endingOf(status *api.Status, name apptree.Name) *ending {
	processes := map[apptree.Name]api.Process{}
	for _, p := range status.Processes {
		processes[p.Name] = p
	}
	finished := true
	for _, member := range leavesOf(status, name) {
		p := processes[member]
		for _, culprit := range []api.Process{p, processes[p.WaitsFor]} {
			if p.Blocked && hasFailed(culprit) {
				return &ending{name, fmt.Errorf("%s has failed: %s", culprit.Name, culprit.LastExit)}
			}
		}
		finished = finished && p.State == aggregate.Down && p.AsWanted && !p.Blocked && !p.Held && !p.Paused
	}
	if finished {
		return &ending{name: name}
	}
	return nil
}

func hasFailed(p api.Process) bool {
	return p.Blocked && !p.Paused && !p.Held && (p.State == aggregate.Untrusted || p.State == aggregate.Crashed)
}

// leavesOf returns the processes of an application, or else the name itself.
func leavesOf(status *api.Status, name apptree.Name) (leaves []apptree.Name) {
	at := slices.IndexFunc(status.Apps, func(app api.App) bool { return app.Name == name })
	if at < 0 {
		return []apptree.Name{name}
	}
	for _, member := range status.Apps[at].Members {
		leaves = append(leaves, leavesOf(status, member)...)
	}
	return leaves
}
