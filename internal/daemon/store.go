package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"sync"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/internal/sys/statedir"
	"coppice/stablestore"
)

// healingStore is a store that writes its file back if that is removed, replaced or
// overwritten. So no write counts as durable that the next start would not find.
type healingStore struct {
	id, path string
	log      *zap.Logger
	// folder is the state folder as it was at the start.
	folder statedir.Stamp

	mu   sync.Mutex
	open *stablestore.Store
	// file is as the last write left it, and values is all that it should hold.
	file   statedir.Stamp
	values map[string][]byte
	// suspect says that the content is not what was written.
	suspect bool
}

func openStore(path string, log *zap.Logger) (*healingStore, map[string][]byte, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
		_ = statedir.MendFile(path, 0) // Open says what is still wrong
	}
	store, err := stablestore.Open(path)
	if err != nil {
		return nil, nil, err
	}
	values, err := store.Load()
	if err != nil {
		store.Close()
		return nil, nil, err
	}
	return &healingStore{
		id: store.ID(), path: path, log: log, folder: statedir.StampOf(filepath.Dir(path)),
		open: store, file: statedir.StampOf(path), values: maps.Clone(values),
	}, values, nil
}

func (h *healingStore) write(changes map[string][]byte) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := h.restore(); err != nil {
		return err
	}
	err := h.open.Write(changes)
	h.suspect = errors.Is(err, stablestore.ErrDamaged)
	if now := statedir.StampOf(h.path); now.SameFile(h.file) {
		h.file = now
	}
	if err != nil && !h.suspect {
		return err
	}
	for key, value := range changes {
		if h.values[key] = value; value == nil {
			delete(h.values, key)
		}
	}
	return h.restore()
}

// mend does nothing during a write, which checks the file itself.
func (h *healingStore) mend() error {
	if !h.mu.TryLock() {
		return nil
	}
	defer h.mu.Unlock()
	if info, err := os.Lstat(h.path); err == nil && info.Mode().IsRegular() {
		_ = statedir.MendFile(h.path, 0) // the open store works with any mode
	}
	return h.restore()
}

func (h *healingStore) intact() bool { return !h.suspect && statedir.StampOf(h.path) == h.file }

// restore writes the file back unless it is as the last write left it.
func (h *healingStore) restore() error {
	if h.intact() {
		return nil
	}
	// It may only be the folder's mode that hides the file.
	_, err := statedir.MendFolder(filepath.Dir(h.path))
	if h.intact() {
		return nil
	}
	if err == nil {
		err = h.clearPath()
	}
	var fresh *stablestore.Store
	if err == nil {
		fresh, err = h.open.Recreate(h.values)
	}
	if err != nil {
		return fmt.Errorf("%s was removed or replaced, and cannot be written back: %w", h.path, err)
	}
	// Closing a store whose pages were overwritten may never return.
	go h.open.Close()
	h.open, h.file, h.suspect = fresh, statedir.StampOf(h.path), false
	h.log.Warn("the store was removed, replaced or overwritten, and has been written back", zap.String("path", h.path))
	return nil
}

// clearPath sets aside whatever has taken the store's name.
func (h *healingStore) clearPath() error {
	dir := filepath.Dir(h.path)
	// The old file may come back with its disk, and would then be out of date.
	if !statedir.StampOf(dir).SameDisk(h.folder) {
		return fmt.Errorf("%s is on another file system now; mount the old one again, or restart the daemon", dir)
	}
	if _, err := os.Lstat(h.path); errors.Is(err, fs.ErrNotExist) || statedir.StampOf(h.path).SameFile(h.file) {
		return nil
	}
	if inUse(h.path) {
		return stablestore.ErrLocked
	}
	_, err := statedir.SetAside(h.path)
	return err
}

func inUse(path string) bool {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	return errors.Is(unix.Flock(fd, unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
}

// close reports whether it could. It does not wait for a write that hangs.
func (h *healingStore) close() bool {
	if !h.mu.TryLock() {
		return false
	}
	defer h.mu.Unlock()
	h.open.Close()
	return true
}
