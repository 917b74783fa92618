package up

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"coppice/internal/sys/statedir"
)

// backup holds in memory the last content that was seen of some files, by path, so
// that they can be put back. It never overwrites a file that exists.
type backup map[string]fileCopy

type fileCopy struct {
	stamp statedir.Stamp
	data  []byte
}

func newBackup(paths []string) backup {
	b := backup{}
	for _, path := range paths {
		b[path] = fileCopy{}
	}
	return b
}

// sync reads the files that have changed, and writes those that are missing.
func (b backup) sync() error {
	for _, path := range slices.Sorted(maps.Keys(b)) {
		if err := b.syncFile(path); err != nil {
			return err
		}
	}
	return nil
}

// syncFile accepts any change to a file, since certificates are renewed in place.
func (b backup) syncFile(path string) error {
	kept, stamp := b[path], statedir.StampOf(path)
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		if stamp != kept.stamp {
			if data, err := os.ReadFile(path); err == nil {
				b[path] = fileCopy{stamp, data}
			}
		}
		return nil
	}
	if kept.data == nil {
		return nil
	}
	var err error
	for _, dir := range []string{filepath.Dir(filepath.Dir(path)), filepath.Dir(path)} {
		_, dirErr := statedir.MendFolder(dir)
		err = errors.Join(err, dirErr)
	}
	if err = errors.Join(err, statedir.MendFile(path, 0)); err != nil {
		return err
	}
	return replaceFile(path, kept.data)
}
