package up

import (
	"context"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

const mendEvery = time.Second

// keepMended mends the state folder until ctx ends.
func keepMended(ctx context.Context, f *folder, screen *screen) {
	for failing := false; ctx.Err() == nil; wait.Sleep(ctx, mendEvery) {
		err := f.mend()
		if err != nil && !failing {
			screen.note("cannot mend the state folder, and keeps trying: %v", err)
		}
		failing = err != nil
	}
}

// mend puts back the folder, the lock and the files of `coppice up`, if somebody
// has removed them. The daemons look after their own files.
func (f *folder) mend() error {
	f.mending.Lock()
	defer f.mending.Unlock()
	if f.backup == nil {
		f.backup = newBackup(f.ownFiles())
	}
	if _, err := statedir.MendFolder(f.dir); err != nil {
		return err
	}
	if err := f.lock.Mend(); err != nil {
		return err
	}
	return f.backup.sync()
}

func (f *folder) ownFiles() []string {
	files := []string{f.definition(), f.recordPath()}
	// What cannot be listed cannot be put back.
	_ = filepath.WalkDir(f.keys(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && !strings.HasPrefix(entry.Name(), ".") {
			files = append(files, path)
		}
		return nil
	})
	return files
}
