package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"coppice/apptree"
	"coppice/internal/core/decider"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
	"coppice/stablestore"
)

// Rescue rewrites a stopped decider's store so that it is the only decider, and
// returns the path of a copy of the old one. It tells waiting how long it must
// first wait for leases to end. Until then nothing has changed.
func Rescue(ctx context.Context, dir string, host apptree.HostName, waiting func(time.Duration)) (kept string, err error) {
	files := statedir.FilesOf(dir, statedir.Decider, host)
	info, err := os.Lstat(files.Store())
	if errors.Is(err, fs.ErrNotExist) || err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("there is no store %s; run this on the surviving decider's host, with its --host NAME and --state DIR", files.Store())
	} else if err != nil {
		return "", err
	}
	lock, err := statedir.Lock(files.Lock())
	if locked := (*statedir.LockedError)(nil); errors.As(err, &locked) {
		return "", fmt.Errorf("the decider of %s still runs, as process %d; stop it first", host, locked.PID)
	} else if err != nil {
		return "", err
	}
	defer lock.Release()
	// If root has just made the lock file, a decider that has its own user could not open it.
	if err := ownLike(files.Lock(), info); err != nil {
		return "", err
	}
	store, err := stablestore.Open(files.Store())
	if err != nil {
		return "", err
	}
	defer store.Close()
	stored, err := store.Load()
	if err != nil {
		return "", err
	}
	changes, leasesOver, err := decider.Rescue(host, stored, time.Now())
	if err != nil {
		return "", err
	}
	waiting(leasesOver)
	if !wait.Sleep(ctx, leasesOver) {
		return "", ctx.Err()
	}
	if kept, err = keepCopy(files.Store(), info); err != nil {
		return "", fmt.Errorf("cannot keep a copy of the store, so it is unchanged: %w", err)
	}
	return kept, store.Write(changes)
}

func ownLike(path string, model fs.FileInfo) error {
	if owner, ok := model.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 {
		return os.Lchown(path, int(owner.Uid), int(owner.Gid))
	}
	return nil
}

func keepCopy(path string, info fs.FileInfo) (string, error) {
	original, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer original.Close()
	kept, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".before-rescue-")
	if err != nil {
		return "", err
	}
	_, err = io.Copy(kept, original)
	if err = errors.Join(err, ownLike(kept.Name(), info), kept.Sync(), kept.Close()); err != nil {
		return "", errors.Join(err, os.Remove(kept.Name()))
	}
	return kept.Name(), nil
}
