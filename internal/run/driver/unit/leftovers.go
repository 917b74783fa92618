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
)

const (
	// A leftover unit has leftoverGrace to stop, and leftoverLimit to be gone.
	leftoverGrace = 30 * time.Second
	leftoverLimit = time.Minute
)

// Leftovers returns the units that earlier monitors of this Dir started, apart
// from the recorded ones that still run. It goes by the claims, which need nothing
// of the state folder.
func (r *Runner) Leftovers(recorded []job.Recorded) ([]job.Leftover, error) {
	folders, err := os.ReadDir(claimsFolder)
	// Only root makes claims.
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
		return nil, err
	}
	running := map[string]bool{}
	for _, known := range recorded {
		running[known.Handle.Marker] = !known.Gone && known.Handle.Main.Boot == thisBoot().Boot
	}
	var found []job.Leftover
	for _, folder := range folders {
		unit := strings.ReplaceAll(folder.Name(), "+", `\`)
		for _, c := range claimsOn(unit) {
			if runs, known := running[c.marker]; r.owner.Owns(c.marker) && !runs && (known || !r.hasJobWith(c)) {
				found = append(found, job.Leftover{ID: c.jobID(), Where: "unit " + unit, End: func(ctx context.Context) error { return r.endLeftover(ctx, c) }})
			}
		}
	}
	return found, nil
}

func (r *Runner) hasJobWith(c claim) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range r.tasks {
		if t.claim == c {
			return true
		}
	}
	return false
}

// jobID is zero if the unit's environment file does not tell.
func (c claim) jobID() job.ID {
	text, _ := os.ReadFile(environmentFile(c.unit))
	env := map[string]string{}
	for line := range strings.FieldsSeq(string(text)) {
		name, value, _ := strings.Cut(line, "=")
		env[name] = value
	}
	return job.IDOf(env["COPPICE_NAME"], env["COPPICE_INCARNATION"])
}

func (r *Runner) endLeftover(ctx context.Context, c claim) error {
	ctx, cancel := context.WithTimeout(ctx, leftoverLimit)
	defer cancel()
	polite, cancel := context.WithTimeout(ctx, leftoverGrace)
	defer cancel()
	c.withdraw()
	n, _ := c.read() // without a note, systemd names the cgroup
	h := job.Handle{Main: thisBoot(), Unit: c.unit, Marker: c.marker, Cgroup: n.Cgroup}
	if !c.superseded() && r.bus.stop(polite, c.unit, false) == nil {
		_ = contain.Of(job.Handle{Cgroup: n.Cgroup}).AwaitEmpty(polite) // destroy has the last word
	}
	if err := destroy(ctx, r.bus, h); err != nil {
		return err
	}
	c.remove()
	return nil
}
