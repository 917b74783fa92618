package runner

import (
	"errors"
	"os"
	"path/filepath"

	"coppice/internal/sys/statedir"
)

// Folder keeps a runner's Dir fit for use, before and while the runner runs.
type Folder struct {
	Dir string
	// logs is the folder of logs as it was when its entries were last looked at.
	logs statedir.Stamp
}

// Mend makes what is missing, and sets aside what is in the way. It reports
// whether the notes of resources have been lost.
func (f *Folder) Mend() (notesLost bool, err error) {
	for _, sub := range []string{"", fifoFolder, logFolder, resourceFolder} {
		if notesLost, err = statedir.MendFolder(filepath.Join(f.Dir, sub)); err != nil {
			return false, err
		}
	}
	logs := filepath.Join(f.Dir, logFolder)
	stamp := statedir.StampOf(logs)
	if stamp == f.logs {
		return notesLost, nil
	}
	entries, err := os.ReadDir(logs)
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == ".log" && !entry.Type().IsRegular() {
			err = errors.Join(err, statedir.MendFile(filepath.Join(logs, entry.Name()), 0))
		}
	}
	if err == nil {
		f.logs = stamp
	}
	return notesLost, err
}
