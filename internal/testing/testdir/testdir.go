// Package testdir is the folder of one test, in which it keeps definitions, scripts
// and the files by which it steers its processes.
//
// Any user can read the folder, and a file that is written there appears whole and
// can be run at once.
//
// Packages testmachine and testcluster make one for each test, as their field Files.
package testdir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"

	"coppice/internal/sys/atomicfile"
	"coppice/internal/testing/expect"
)

const mode = 0o755

// Dir is a folder. Its methods take names within it, and end the test on an error.
type Dir struct {
	assert expect.Assertions
	path   string
}

// New makes a folder that is removed when the test ends. Unlike that of t.TempDir,
// its path is open to other users, holds no link, and needs no quoting in a script.
func New(t testing.TB) Dir {
	t.Helper()
	assert := expect.Assertions{T: t}
	path, err := os.MkdirTemp("", fmt.Sprintf("coppice-%.56s-", regexp.MustCompile(`\W+`).ReplaceAllString(t.Name(), "-")))
	assert.Must(err)
	t.Cleanup(func() { assert.Must(os.RemoveAll(path)) })
	resolved, err := filepath.EvalSymlinks(path)
	assert.Must(err, os.Chmod(path, mode))
	return Dir{assert, resolved}
}

// Path returns that of a file, or with an empty name that of the folder.
func (d Dir) Path(name string) string { return filepath.Join(d.path, name) }

// Write replaces a file atomically, and makes the folders above it. It returns the file's path.
func (d Dir) Write(name, text string) (path string) {
	d.assert.T.Helper()
	path = d.Path(name)
	d.assert.Must(os.MkdirAll(filepath.Dir(path), mode), WriteProgram(path, []byte(text)))
	return path
}

// Read returns a file's text, and takes a missing file for an empty one.
func (d Dir) Read(name string) string {
	d.assert.T.Helper()
	text, err := os.ReadFile(d.Path(name))
	if !errors.Is(err, fs.ErrNotExist) {
		d.assert.Must(err)
	}
	return string(text)
}

// Exists reports whether there is such a file.
func (d Dir) Exists(name string) bool {
	d.assert.T.Helper()
	_, err := os.Stat(d.Path(name))
	if !errors.Is(err, fs.ErrNotExist) {
		d.assert.Must(err)
	}
	return err == nil
}

// Touch makes empty files.
func (d Dir) Touch(names ...string) {
	d.assert.T.Helper()
	for _, name := range names {
		d.assert.Must(os.WriteFile(d.Path(name), nil, 0o644))
	}
}

// Remove removes files, which must exist.
func (d Dir) Remove(names ...string) {
	d.assert.T.Helper()
	for _, name := range names {
		d.assert.Must(os.Remove(d.Path(name)))
	}
}

// WriteProgram replaces a file atomically with one that any user can run at once.
func WriteProgram(path string, content []byte) error {
	// Hold off the forks of other tests. A child would inherit the descriptor, and
	// until its exec the kernel would refuse to run the file, with ETXTBSY.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return atomicfile.WriteWith(path, content, mode, func(file *os.File) error { return file.Chmod(mode) })
}
