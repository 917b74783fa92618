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

// keptStore is a store that writes its file back if that is removed, replaced or
// overwritten. So no write counts as durable that the next start would not find.
type keptStore struct {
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

func openStore(path string, log *zap.Logger) (*keptStore, map[string][]byte, error) {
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
	return &keptStore{
		id: store.ID(), path: path, log: log, folder: statedir.StampOf(filepath.Dir(path)),
		open: store, file: statedir.StampOf(path), values: maps.Clone(values),
	}, values, nil
}

func (k *keptStore) write(changes map[string][]byte) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.restore(); err != nil {
		return err
	}
	err := k.open.Write(changes)
	k.suspect = errors.Is(err, stablestore.ErrDamaged)
	if now := statedir.StampOf(k.path); now.SameFile(k.file) {
		k.file = now
	}
	if err != nil && !k.suspect {
		return err
	}
	for key, value := range changes {
		if k.values[key] = value; value == nil {
			delete(k.values, key)
		}
	}
	return k.restore()
}

// mend does nothing during a write, which sees to the file itself.
func (k *keptStore) mend() error {
	if !k.mu.TryLock() {
		return nil
	}
	defer k.mu.Unlock()
	if info, err := os.Lstat(k.path); err == nil && info.Mode().IsRegular() {
		_ = statedir.MendFile(k.path, 0) // the open store works with any mode
	}
	return k.restore()
}

func (k *keptStore) intact() bool { return !k.suspect && statedir.StampOf(k.path) == k.file }

// restore writes the file back unless it is as the last write left it.
func (k *keptStore) restore() error {
	if k.intact() {
		return nil
	}
	// It may only be the folder's mode that hides the file.
	_, err := statedir.MendFolder(filepath.Dir(k.path))
	if k.intact() {
		return nil
	}
	if err == nil {
		err = k.clearPath()
	}
	var fresh *stablestore.Store
	if err == nil {
		fresh, err = k.open.Recreate(k.values)
	}
	if err != nil {
		return fmt.Errorf("%s was removed or replaced, and cannot be written back: %w", k.path, err)
	}
	// Closing a store whose pages were overwritten may never return.
	go k.open.Close()
	k.open, k.file, k.suspect = fresh, statedir.StampOf(k.path), false
	k.log.Warn("the store was removed, replaced or overwritten, and has been written back", zap.String("path", k.path))
	return nil
}

// clearPath keeps whatever has taken the store's name.
func (k *keptStore) clearPath() error {
	dir := filepath.Dir(k.path)
	// The old file may come back with its disk, and would then be out of date.
	if !statedir.StampOf(dir).SameDisk(k.folder) {
		return fmt.Errorf("%s is on another file system now; mount the old one again, or restart the daemon", dir)
	}
	if _, err := os.Lstat(k.path); errors.Is(err, fs.ErrNotExist) || statedir.StampOf(k.path).SameFile(k.file) {
		return nil
	}
	if inUse(k.path) {
		return stablestore.ErrLocked
	}
	_, err := statedir.SetAside(k.path)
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
func (k *keptStore) close() bool {
	if !k.mu.TryLock() {
		return false
	}
	defer k.mu.Unlock()
	k.open.Close()
	return true
}
