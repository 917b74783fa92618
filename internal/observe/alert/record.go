package alert

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"go.uber.org/zap"

	"coppice/internal/core/api"
	"coppice/recovery"
)

// recordVersion rises with any change that an older release would misread.
const recordVersion = 1

// record is what a restart must not forget. The alerts that come of events are
// not in it, since the log has those.
type record struct {
	Version    int                              `json:"version"`
	Store      recovery.StoreID                 `json:"store"`
	QuorumLost bool                             `json:"quorum_lost"`
	Lanes      map[api.DestinationID]laneRecord `json:"destinations"`
}

type laneRecord struct {
	From uint64  `json:"from"`
	Done uint64  `json:"done"`
	Own  []Alert `json:"own,omitempty"`
}

func readRecord(path string) (r record, _ error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return r, err
	}
	// The rest of another version may have any shape.
	var head struct {
		Version int `json:"version"`
	}
	switch err := json.Unmarshal(data, &head); {
	case err != nil:
		return r, fmt.Errorf("%s is damaged: %w", path, err)
	case head.Version > recordVersion:
		return r, fmt.Errorf("a newer release wrote %s: it has version %d, and this one reads %d", path, head.Version, recordVersion)
	case head.Version < 1:
		return r, fmt.Errorf("%s is damaged: it has no version", path)
	}
	err = json.Unmarshal(data, &r)
	return r, err
}

// load does without a file that it cannot read, since alerts must not keep a
// decider from starting.
func (s *Sender) load() {
	r, err := readRecord(s.cfg.Path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		s.cfg.Log.Warn("cannot read which alerts were sent; this decider sends only new ones", zap.Error(err))
	case r.Store == s.cfg.Store:
		s.earlier, s.quorum.lost = r.Lanes, r.QuorumLost
	}
}

// save has the record written soon, so that a slow disk delays no alert. The
// caller holds the lock.
func (s *Sender) save() {
	if s.unsaved = true; s.saving {
		return
	}
	s.saving = true
	go func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		for s.unsaved {
			r := s.record()
			s.unsaved = false
			s.mu.Unlock()
			if err := r.write(s.cfg.Path); err != nil {
				s.cfg.Log.Warn("cannot record which alerts were sent; a restart may repeat some", zap.Error(err))
			}
			s.mu.Lock()
		}
		s.saving = false
	}()
}

func (s *Sender) record() record {
	r := record{Version: recordVersion, Store: s.cfg.Store, QuorumLost: s.quorum.lost, Lanes: map[api.DestinationID]laneRecord{}}
	for id, l := range s.lanes {
		kept := laneRecord{From: l.from, Done: l.done()}
		for _, w := range l.queue[:l.own()] {
			kept.Own = append(kept.Own, w.Alert)
		}
		r.Lanes[id] = kept
	}
	return r
}

func (r record) write(path string) error {
	draft, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(draft).Encode(r), draft.Sync(), draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), path)
}
