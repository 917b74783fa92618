// Package statedir finds and prepares the state folder, names the files in it, and
// makes its locks and Unix sockets.
//
// The folder is closed to other users, and a lock keeps two daemons from using the
// same files. The Mend functions repair what somebody has removed, replaced or opened
// up while a daemon runs; they move foreign files aside, and never delete them.
//
// The daemons call it to keep their files, and the command line to find the daemons.
package statedir

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const systemFolder = "/var/lib/coppice"

// Default returns the state folder to use when none is given.
func Default() string { return defaultFor(os.Geteuid()) }

func defaultFor(uid int) string {
	if dir := os.Getenv("COPPICE_STATE"); dir != "" {
		return dir
	}
	if uid == 0 {
		return systemFolder
	}
	if base := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(base) {
		return filepath.Join(base, "coppice")
	}
	home := os.Getenv("HOME")
	if home == "" {
		account, err := user.Current()
		if err != nil || account.HomeDir == "" {
			return systemFolder
		}
		home = account.HomeDir
	}
	return filepath.Join(home, ".local", "state", "coppice")
}

// Prepare creates dir if need be, makes sure that other users cannot write there,
// and returns its absolute path. Root may use a folder that any user owns.
func Prepare(dir string) (abs string, err error) { return prepareFor(os.Geteuid(), dir) }

func prepareFor(uid int, dir string) (string, error) {
	if dir == "" {
		return "", errors.New("the name of the state folder is empty: give one with --state")
	}
	abs, err := filepath.Abs(dir)
	if err == nil {
		err = os.MkdirAll(abs, 0o700)
	}
	if err == nil {
		err = makePrivate(uid, abs)
	}
	if errors.Is(err, unix.EROFS) {
		// Do not simply suggest another folder: a daemon started there would lose its store.
		return "", fmt.Errorf("cannot use the state folder %s: %w; check its disk and mount it writable, "+
			"or, if it holds no store yet, choose another with --state", dir, err)
	}
	if err != nil {
		return "", fmt.Errorf("cannot use the state folder %s: %w; choose another with --state", dir, err)
	}
	return abs, nil
}

func makePrivate(uid int, dir string) error {
	var stat unix.Stat_t
	if err := unix.Stat(dir, &stat); err != nil {
		return err
	}
	owner := int(stat.Uid)
	switch {
	case owner != uid && owner != 0 && uid != 0:
		return fmt.Errorf("it belongs to another user (uid %d)", owner)
	case stat.Mode&unix.S_IWOTH != 0 && (owner != uid || stat.Mode&unix.S_ISVTX != 0):
		// Making a folder like /tmp private would break the machine.
		return errors.New("it is shared with all users")
	case owner == uid && (stat.Mode&(unix.S_IWGRP|unix.S_IWOTH) != 0 || stat.Mode&unix.S_IRWXU != unix.S_IRWXU):
		if err := os.Chmod(dir, 0o700); err != nil {
			return err
		}
	}
	if err := unix.Access(dir, unix.W_OK|unix.X_OK); err != nil {
		return fmt.Errorf("it is not writable (%w)", err)
	}
	return nil
}
