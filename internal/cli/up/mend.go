package up

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

const mendEvery = time.Second

// copies holds the keys and the record of this run, to put back what is removed.
// The daemons look after their own files.
type copies struct {
	mu    sync.Mutex
	files map[string]fileCopy
}

type fileCopy struct {
	stamp statedir.Stamp
	data  []byte
}

// keepFolder mends the state folder until ctx ends.
func (s *session) keepFolder(ctx context.Context) {
	for failing := false; ctx.Err() == nil; wait.Sleep(ctx, mendEvery) {
		err := s.folder.mend()
		if err != nil && !failing {
			s.screen.note("cannot mend the state folder, and keeps trying: %v", err)
		}
		failing = err != nil
	}
}

func (f *folder) mend() error {
	c := &f.copies
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.files == nil {
		c.files = f.ownFiles()
	}
	if _, err := statedir.MendFolder(f.dir); err != nil {
		return err
	}
	if err := f.lock.Mend(); err != nil {
		return err
	}
	for _, path := range slices.Sorted(maps.Keys(c.files)) {
		if err := f.mendFile(path); err != nil {
			return err
		}
	}
	return nil
}

func (f *folder) ownFiles() map[string]fileCopy {
	files := map[string]fileCopy{f.definition(): {}, f.recordPath(): {}}
	// What cannot be listed cannot be put back.
	_ = filepath.WalkDir(f.keys(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && !strings.HasPrefix(entry.Name(), ".") {
			files[path] = fileCopy{}
		}
		return nil
	})
	return files
}

// mendFile takes a file that has changed for one that was renewed.
func (f *folder) mendFile(path string) error {
	kept, stamp := f.copies.files[path], statedir.StampOf(path)
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		if stamp != kept.stamp {
			if data, err := os.ReadFile(path); err == nil {
				f.copies.files[path] = fileCopy{stamp, data}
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
