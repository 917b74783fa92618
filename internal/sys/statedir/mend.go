package statedir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"
)

// SetAside renames whatever is in the place where one of a daemon's own files belongs, and
// returns its new path. Nothing is deleted, since somebody may have put it there.
func SetAside(path string) (string, error) {
	aside := fmt.Sprintf("%s.set-aside-%d", path, time.Now().UnixNano())
	if err := os.Rename(path, aside); err != nil {
		return "", fmt.Errorf("cannot move %s out of the way: %w", path, errors.Unwrap(err))
	}
	return aside, nil
}

// MendFile makes sure that path is a file of that type with mode 0600, or is absent.
func MendFile(path string, kind fs.FileMode) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != kind:
		_, err = SetAside(path)
	case info.Mode().Perm() != 0o600 && isOurs(info):
		err = os.Chmod(path, 0o600)
	}
	return err
}

// MendFolder makes sure that path is a folder, or a link to one, that only its
// owner can change. It reports whether it had to make one. The parent must exist.
func MendFolder(path string) (made bool, err error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		if mode := info.Mode().Perm(); isOurs(info) && (mode&0o700 != 0o700 || mode&0o022 != 0) {
			return false, os.Chmod(path, 0o700)
		}
		return false, nil
	}
	if _, err := os.Lstat(path); err == nil {
		if _, err := SetAside(path); err != nil {
			return false, err
		}
	}
	// Another daemon of the same state folder may have been quicker.
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return false, err
	}
	return true, nil
}

func isOurs(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(stat.Uid) == os.Geteuid()
}
