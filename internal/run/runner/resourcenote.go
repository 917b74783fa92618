package runner

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"coppice/internal/core/job"
)

const noteVersion = 1

// resourceNote is a file for a Search: a resource may have no process by which to find it.
type resourceNote struct {
	Version     int           `json:"version"`
	Plan        job.Sealed    `json:"plan"`
	StopTimeout time.Duration `json:"stop_timeout_ns"`
}

func (r *Runner) resourcePath(marker string) string {
	return filepath.Join(r.cfg.Dir, resourceFolder, marker)
}

func (r *Runner) noteResource(h job.Handle) error {
	note, err := json.Marshal(resourceNote{Version: noteVersion, Plan: h.Agent.Plan, StopTimeout: h.Agent.StopTimeout})
	if err != nil {
		return err
	}
	return os.WriteFile(r.resourcePath(h.Marker), note, 0o600)
}

// resources returns the noted resources that nothing accounts for, by marker.
func (s *Search) resources() (map[string]job.Leftover, error) {
	notes, err := os.ReadDir(filepath.Join(s.r.cfg.Dir, resourceFolder))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	found := map[string]job.Leftover{}
	for _, note := range notes {
		if !note.Type().IsRegular() || s.accountsFor(note.Name()) {
			continue
		}
		path := s.r.resourcePath(note.Name())
		data, err := os.ReadFile(path)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		id := notedID(data)
		switch newest, recorded := s.newest[id.Name]; {
		case recorded && newest == id.Incarnation: // of another boot, and its adoption asks the agent
		// A torn note was written before a start that never came. And the stop of
		// an older incarnation would hit the one that runs.
		case !json.Valid(data), recorded && newest > id.Incarnation:
			_ = os.Remove(path) // the next search tries again
		default:
			found[note.Name()] = job.Leftover{ID: id, Where: "the resource noted in " + path, End: func(ctx context.Context) error {
				// Whoever has stopped it by hand removes the note.
				if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
					return nil
				}
				if err := stopNoted(ctx, data); err != nil {
					return fmt.Errorf("%w; stop the resource by hand, then remove %s", err, path)
				}
				_ = os.Remove(path) // another stop would do no harm
				return nil
			}}
		}
	}
	return found, nil
}

func notedID(data []byte) job.ID {
	var note resourceNote
	_ = json.Unmarshal(data, &note) // what cannot be read has no ID
	plan, _ := unsealAgent(job.Agent{Plan: note.Plan})
	env := map[string]string{}
	for _, entry := range plan.Env {
		name, value, _ := strings.Cut(entry, "=")
		env[name] = value
	}
	return job.IDOf(env["COPPICE_NAME"], env["COPPICE_INCARNATION"])
}

// NoteResources writes the notes again that these jobs lack.
func (r *Runner) NoteResources(recorded []job.Recorded) (err error) {
	for _, known := range recorded {
		if h := known.Handle; !known.Gone && h.Agent.Plan != "" {
			if _, missing := os.Lstat(r.resourcePath(h.Marker)); missing != nil {
				err = errors.Join(err, r.noteResource(h))
			}
		}
	}
	return err
}

func stopNoted(ctx context.Context, data []byte) error {
	var note resourceNote
	if err := json.Unmarshal(data, &note); err != nil || note.Version != noteVersion || note.Plan == "" {
		return fmt.Errorf("the note of a resource has version %d, and this release of Coppice reads only a whole one of version %d", note.Version, noteVersion)
	}
	return stopByAgent(ctx, job.Handle{Agent: job.Agent{Plan: note.Plan, StopTimeout: note.StopTimeout}})
}
