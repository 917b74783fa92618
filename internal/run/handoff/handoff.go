// Package handoff passes to the next monitor what it must know of a job and might
// not find in the store.
//
// News is written here before it is reported, and reaches the store only later. So a
// monitor that dies in between loses nothing. A job without a record is judged by the
// store alone. Packages process and notify call it.
//
// A record is the target of a symbolic link, which is replaced atomically and takes
// no descriptor. It is not synced, since no job outlives the kernel.
package handoff

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/detector"
	"coppice/internal/run/jobdir"
	"coppice/internal/run/retry"
	"coppice/internal/sys/wait"
)

// State is what is handed off. Other releases read it, so its keys stay.
type State struct {
	// Unreleased says that none of the job's own code has run.
	Unreleased bool `json:"held,omitzero"`
	Ready      bool `json:"ready,omitzero"`
	// Quitting says that no READY=1 has followed a STOPPING=1.
	Quitting bool `json:"quitting,omitzero"`
	// Named is the member that MAINPID has last named.
	Named detector.Identity `json:"named,omitzero"`
	// Period is the last WATCHDOG_USEC.
	Period *time.Duration `json:"period_ns,omitzero"`
	// ExtendedTo is the end of the last EXTEND_TIMEOUT_USEC, on package clock.
	ExtendedTo time.Duration `json:"extended_to_ns,omitzero"`
}

// Store holds the records of one monitor's jobs.
type Store struct {
	folder jobdir.Folder
	// writing allows one write at a time, so a disk that hangs holds only one thread.
	writing sync.Mutex
}

// Open removes the records of the jobs whose FIFO is gone.
func Open(dir jobdir.Folder) *Store {
	s := &Store{folder: dir}
	records, _ := os.ReadDir(dir.Handoffs()) // a stale one does no harm
	for _, entry := range records {
		if _, err := os.Lstat(dir.FIFO(entry.Name())); errors.Is(err, fs.ErrNotExist) {
			_ = os.Remove(s.path(entry.Name()))
		}
	}
	return s
}

func (s *Store) path(marker string) string { return filepath.Join(s.folder.Handoffs(), marker) }

// Record keeps the State of one job. It is safe for concurrent use.
type Record struct {
	store  *Store
	marker string
	log    *zap.Logger

	mu     sync.Mutex
	newest State
	// waiting is closed by the write that has yet to begin, if there is one.
	waiting chan struct{}
	// slow is closed by the last write that did not return in time.
	slow chan struct{}
}

// Record returns an empty record for the job with that marker. Without a marker it is never written.
func (s *Store) Record(marker string, log *zap.Logger) *Record {
	return &Record{store: s, marker: marker, log: log}
}

// Load reads what an earlier monitor wrote. What cannot be read counts as empty.
func (r *Record) Load() {
	text, _ := retry.Briefly(context.Background(), func() (string, error) { return os.Readlink(r.store.path(r.marker)) })
	var found State
	if json.Unmarshal([]byte(text), &found) == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.newest = found
	}
}

// State returns the newest state, written or not.
func (r *Record) State() State {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.newest
}

// Update changes the state, and returns once that is written. If the disk hangs it
// waits one second, and not at all while that write is outstanding: supervising the
// job matters more than informing the next monitor.
func (r *Record) Update(change func(*State)) {
	r.mu.Lock()
	before := r.newest
	if change(&r.newest); r.newest == before || r.marker == "" {
		r.mu.Unlock()
		return
	}
	if r.waiting == nil {
		r.waiting = make(chan struct{})
		go r.writeNewest()
	}
	written, hangs := r.waiting, r.slow != nil && !wait.IsClosed(r.slow)
	r.mu.Unlock()
	if hangs {
		return
	}
	select {
	case <-written:
	case <-time.After(time.Second):
		r.mu.Lock()
		r.slow = written
		r.mu.Unlock()
	}
}

func (r *Record) writeNewest() {
	r.store.writing.Lock()
	defer r.store.writing.Unlock()
	r.mu.Lock()
	newest, written := r.newest, r.waiting
	r.waiting = nil
	r.mu.Unlock()
	defer close(written)
	path := r.store.path(r.marker)
	if err := write(path, newest); err != nil {
		_ = os.Remove(path) // none is better than a stale one
		r.log.Warn("what the job has just said is lost if the monitor dies now; repair the state folder", zap.Error(err))
	}
}

// write does not use renameio.Symlink, which would leave a temporary folder behind
// for each monitor that dies here, and takes descriptors to remove one.
func write(path string, state State) error {
	if state == (State{}) {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	text, err := json.Marshal(state)
	if err != nil {
		return err
	}
	if os.Symlink(string(text), path) == nil {
		return nil
	}
	draft := path + ".new"
	_ = os.Remove(draft)                       // left by a monitor that died here
	_ = os.MkdirAll(filepath.Dir(path), 0o700) // if it is missing still, the link fails
	if err := os.Symlink(string(text), draft); err != nil {
		return err
	}
	return os.Rename(draft, path)
}
