package importer

import (
	"path/filepath"
	"strings"
)

// pathResolver makes paths absolute, as supervisord would understand them.
type pathResolver struct {
	report *report
	// workDir is where supervisord runs, or "" if its file does not say.
	workDir string
}

// absolute resolves the path in a setting. Without a workDir it guesses the folder
// of the setting's file, and notes that.
func (p pathResolver) absolute(s *setting, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	if strings.HasPrefix(path, "~") {
		p.report.fail(s.place, "%s begins with ~, whose meaning depends on supervisord's user; write the full path", s.key)
	}
	if p.workDir != "" {
		return filepath.Join(p.workDir, path)
	}
	p.report.urge(s.place, "%s is relative to where supervisord was started, which is taken to be this file's folder", s.key)
	return filepath.Join(folderOf(s.file), path)
}

// folderOf returns the absolute folder of a file, so that the definition works
// wherever it is saved.
func folderOf(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	return filepath.Dir(path)
}
