// Package jobdir lays out a monitor's private folder of FIFOs, logs and notes, and
// keeps it usable.
//
// The names here never change, because jobs outlive an upgrade and the next monitor
// finds their files by them. The drivers' parts use the paths; the monitor and
// `coppice up` mend the folder.
package jobdir

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"coppice/apptree"
	"coppice/internal/sys/statedir"
)

const (
	fifoFolder    = "fifos"
	logFolder     = "logs"
	handoffFolder = "memos"
	noteFolder    = "resources"
)

// Folder is the path of a monitor's private folder.
type Folder string

// Make creates a folder and its subfolders, and returns its real, absolute path.
func Make(dir string) (Folder, error) {
	if dir == "" {
		return "", errors.New("the runner needs a folder for its logs")
	}
	for _, sub := range []string{fifoFolder, logFolder, handoffFolder, noteFolder} {
		if err := os.MkdirAll(filepath.Join(dir, sub), 0o700); err != nil {
			return "", fmt.Errorf("%w; give the monitor a state folder that it can write", err)
		}
	}
	dir, err := filepath.Abs(dir)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	return Folder(dir), err
}

// FIFOs returns the folder of the FIFOs that carry the jobs' output.
func (f Folder) FIFOs() string { return filepath.Join(string(f), fifoFolder) }

// FIFO returns the FIFO of the job with that marker.
func (f Folder) FIFO(marker string) string { return filepath.Join(f.FIFOs(), marker) }

// Handoffs returns the folder of package handoff's records.
func (f Folder) Handoffs() string { return filepath.Join(string(f), handoffFolder) }

// Notes returns the folder of the notes by which a later monitor finds jobs that have no process.
func (f Folder) Notes() string { return filepath.Join(string(f), noteFolder) }

// Logs returns the folder of the processes' logs.
func (f Folder) Logs() string { return filepath.Join(string(f), logFolder) }

// The endings of the names of logs. They tell `coppice up` where the lines are to go,
// whichever definition is in force.
const (
	LogSuffix    = ".log"
	StdoutSuffix = ".stdout"
	StderrSuffix = ".stderr"
)

// StreamLog returns the file that keeps the output of a process whose `log` is
// apptree.LogStdout or apptree.LogStderr.
func (f Folder) StreamLog(name apptree.Name, stream string) string {
	if stream == apptree.LogStderr {
		return filepath.Join(f.Logs(), string(name)+StderrSuffix)
	}
	return filepath.Join(f.Logs(), string(name)+StdoutSuffix)
}

// Log returns the file that a process's output goes to, unless `log` names
// another. Older output is in the same path with .1, .2 and so on appended.
func (f Folder) Log(name apptree.Name) string { return filepath.Join(f.Logs(), string(name)+LogSuffix) }

// Mender keeps a Folder usable, before and while a runner uses it.
type Mender struct {
	Folder Folder
	// logs is the folder of logs as it was when its entries were last looked at.
	logs statedir.Stamp
}

// Mend makes what is missing, and sets aside what is in the way. It reports
// whether the folder of Notes had to be made anew.
func (m *Mender) Mend() (notesLost bool, err error) {
	for _, sub := range []string{"", fifoFolder, logFolder, noteFolder} {
		if notesLost, err = statedir.MendFolder(filepath.Join(string(m.Folder), sub)); err != nil {
			return false, err
		}
	}
	logs := m.Folder.Logs()
	stamp := statedir.StampOf(logs)
	if stamp == m.logs {
		return notesLost, nil
	}
	entries, err := os.ReadDir(logs)
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == ".log" && !entry.Type().IsRegular() {
			err = errors.Join(err, statedir.MendFile(filepath.Join(logs, entry.Name()), 0))
		}
	}
	if err == nil {
		m.logs = stamp
	}
	return notesLost, err
}
