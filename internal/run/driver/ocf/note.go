package ocf

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/driver"
	"coppice/internal/run/environment"
	"coppice/internal/run/sweep"
)

const noteVersion = 1

// note is how to stop a resource. Other releases read it, so its keys stay.
type note struct {
	Version     int           `json:"version"`
	Plan        job.Sealed    `json:"plan"`
	StopTimeout time.Duration `json:"stop_timeout_ns"`
}

// notes is the folder that has a note for each resource that may be active, named by its
// job's marker. A resource may have no process, so nothing else would lead a monitor that
// has lost its store to it.
type notes string

func (n notes) path(marker string) string { return filepath.Join(string(n), marker) }

func (n notes) has(marker string) bool {
	_, err := os.Lstat(n.path(marker))
	return err == nil
}

func (n notes) write(h job.Handle) error {
	data, err := json.Marshal(note{Version: noteVersion, Plan: h.Agent.Plan, StopTimeout: h.Agent.StopTimeout})
	if err != nil {
		return err
	}
	return os.WriteFile(n.path(h.Marker), data, 0o600)
}

func (n notes) remove(marker string) error { return os.Remove(n.path(marker)) }

// leftovers returns the noted resources that nothing accounts for, in the order of their markers.
func (n notes) leftovers(s driver.Search) ([]sweep.Leftover, error) {
	entries, err := os.ReadDir(string(n))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	adopted := map[apptree.Name]uint64{}
	for _, known := range s.Recorded {
		if !known.Gone {
			adopted[known.ID.Name] = known.ID.Incarnation
		}
	}
	var found []sweep.Leftover
	for _, entry := range entries {
		marker := entry.Name()
		if !entry.Type().IsRegular() || s.AccountsFor(marker) {
			continue
		}
		data, err := os.ReadFile(n.path(marker))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		id := notedID(data)
		switch incarnation, recorded := adopted[id.Name]; {
		case recorded && incarnation == id.Incarnation:
			// It is of an earlier boot, and its adoption asks the agent.
		case !json.Valid(data), recorded && incarnation > id.Incarnation:
			// A half-written note belongs to a start that never came. And the stop of an
			// older incarnation would hit the one that runs.
			_ = n.remove(marker) // the next search tries again
		default:
			found = append(found, sweep.Leftover{Marker: marker, Leftover: job.Leftover{
				ID: id, Where: "the resource noted in " + n.path(marker), End: func(ctx context.Context) error { return n.stop(ctx, marker, data) },
			}})
		}
	}
	return found, nil
}

// stop stops the resource of a note with this content, and removes the note.
func (n notes) stop(ctx context.Context, marker string, data []byte) error {
	// Whoever has stopped it by hand removes the note.
	if _, err := os.Lstat(n.path(marker)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := stopNoted(ctx, data); err != nil {
		return fmt.Errorf("%w; stop the resource by hand, then remove %s", err, n.path(marker))
	}
	_ = n.remove(marker) // another stop would do no harm
	return nil
}

func notedID(data []byte) job.ID {
	var noted note
	_ = json.Unmarshal(data, &noted) // what cannot be read has no ID
	plan, _ := unseal(job.Agent{Plan: noted.Plan})
	return environment.JobIn(plan.Env)
}

func stopNoted(ctx context.Context, data []byte) error {
	var noted note
	if err := json.Unmarshal(data, &noted); err != nil || noted.Version != noteVersion || noted.Plan == "" {
		return fmt.Errorf("the note of a resource has version %d, and this release of Coppice reads only a whole one of version %d", noted.Version, noteVersion)
	}
	return stopStandalone(ctx, job.Agent{Plan: noted.Plan, StopTimeout: noted.StopTimeout})
}
