package statedir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// DefaultOrScratch is Default, unless that folder does not exist and cannot be made, as in
// a container with a read-only root or no home. Then it is one in a temporary place. It is
// for `coppice up` and the commands that look for it. A daemon that is started by hand
// gets no such folder, since it must not lose its store.
func DefaultOrScratch() string {
	usual := Default()
	if os.Getenv("COPPICE_STATE") != "" || !cannotBeMade(usual) {
		return usual
	}
	for _, dir := range scratchFolders() {
		if _, err := os.Lstat(dir); isOwn(dir) || err != nil && unix.Access(filepath.Dir(dir), unix.W_OK|unix.X_OK) == nil {
			return dir
		}
	}
	return usual
}

// ClaimScratch makes dir if it is one of DefaultOrScratch's temporary folders. Others can
// write beside those, so it fails if somebody else has taken the name.
func ClaimScratch(dir string) error {
	if !slices.Contains(scratchFolders(), dir) {
		return nil
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !isOwn(dir) {
		return fmt.Errorf("cannot make the state folder %s for this user: %w; choose another with --state", dir, err)
	}
	return nil
}

func scratchFolders() (dirs []string) {
	for _, place := range []string{"/tmp", "/run", "/dev/shm"} {
		dirs = append(dirs, filepath.Join(place, "coppice-state-"+strconv.Itoa(os.Geteuid())))
	}
	return dirs
}

func isOwn(dir string) bool {
	var stat unix.Stat_t
	return unix.Lstat(dir, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFDIR && int(stat.Uid) == os.Geteuid()
}

func cannotBeMade(dir string) bool {
	if _, err := os.Lstat(dir); err == nil {
		return false
	}
	for {
		dir = filepath.Dir(dir)
		if err := unix.Access(dir, unix.W_OK|unix.X_OK); !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
			return err != nil
		}
	}
}
