package unit

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"strings"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver"
	"coppice/internal/run/environment"
	"coppice/internal/run/sweep"
)

const (
	// A leftover unit has leftoverGrace to stop, and leftoverLimit to be gone.
	leftoverGrace = 30 * time.Second
	leftoverLimit = time.Minute
)

// Leftovers adds the units that earlier monitors of this folder have started, apart from
// the recorded ones that still run. It goes by the claims, which need nothing of the state folder.
func (d *units) Leftovers(s driver.Search, found []sweep.Leftover) ([]sweep.Leftover, error) {
	folders, err := os.ReadDir(claimsFolder)
	// Only root makes claims.
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
		return nil, err
	}
	running := map[string]bool{}
	for _, known := range s.Recorded {
		running[known.Handle.Marker] = !known.Gone && known.Handle.Main.Boot == thisBoot().Boot
	}
	for _, folder := range folders {
		unit := strings.ReplaceAll(folder.Name(), "+", `\`)
		for _, c := range claimsOn(unit) {
			if runs, known := running[c.marker]; d.owner.Owns(c.marker) && !runs && (known || !d.claims.has(c)) {
				end := func(ctx context.Context) error { return d.endLeftover(ctx, c) }
				found = append(found, sweep.Leftover{Leftover: job.Leftover{ID: c.jobID(), Where: "unit " + unit, End: end}})
			}
		}
	}
	return found, nil
}

// jobID is zero if the unit's environment file does not tell.
func (c claim) jobID() job.ID {
	text, _ := os.ReadFile(environmentFile(c.unit))
	return environment.JobIn(strings.Fields(string(text)))
}

func (d *units) endLeftover(ctx context.Context, c claim) error {
	ctx, cancel := context.WithTimeout(ctx, leftoverLimit)
	defer cancel()
	polite, cancel := context.WithTimeout(ctx, leftoverGrace)
	defer cancel()
	c.withdraw()
	n, _ := c.read() // without a note, systemd names the cgroup
	h := job.Handle{Main: thisBoot(), Unit: c.unit, Marker: c.marker, Cgroup: n.Cgroup}
	if !c.superseded() && d.bus.stop(polite, c.unit, false) == nil {
		_ = contain.Of(job.Handle{Cgroup: n.Cgroup}).AwaitEmpty(polite) // destroy kills what remains
	}
	if err := destroy(ctx, d.bus, h); err != nil {
		return err
	}
	c.remove()
	return nil
}
