package runner

import (
	"cmp"
	"path/filepath"

	"coppice/apptree"
	"coppice/internal/run/output"
)

// LogPosition is a place in a process's log. The zero value stands for its last lines.
type LogPosition = output.Position

// LogPath returns the file that a process's output goes to, unless `log` names
// another. Older output is in the same path with .1, .2 and so on appended.
func LogPath(dir string, name apptree.Name) string {
	return filepath.Join(dir, logFolder, string(name)+".log")
}

// ReadLog returns at most limit bytes of a process's output, and the position
// from which to follow it, across rotations. From the zero position it begins
// tailLines before the end, or at the start if that is negative. dir and workDir
// are those of Config, and spec may be nil. A log that does not exist yet is empty.
func ReadLog(dir string, name apptree.Name, spec *apptree.Process, workDir string, from LogPosition, tailLines, limit int) (data []byte, next LogPosition, err error) {
	return output.Read(logTarget(dir, name, spec, workDir), from, tailLines, limit)
}

func logTarget(dir string, name apptree.Name, spec *apptree.Process, workDir string) output.Target {
	if spec == nil {
		spec = &apptree.Process{}
	}
	target := output.Target{
		Path:    LogPath(dir, name),
		MaxSize: cmp.Or(spec.Log.MaxSize, apptree.DefaultLogSize),
		Files:   cmp.Or(spec.Log.Files, apptree.DefaultLogFiles),
	}
	if spec.Log.File != "" {
		target.Path = filepath.Clean(within(within(workDir, spec.Dir), spec.Log.File))
	}
	return target
}

func (t *task) logFile() *output.Log {
	return t.r.logs.At(logTarget(t.r.cfg.Dir, t.id.Name, t.spec, t.r.cfg.WorkDir))
}
