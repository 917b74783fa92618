package drivertest

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"coppice/detector"
	"coppice/internal/testing/await"
)

// Path returns a path in the jobs' working folder.
func (r *Runner) Path(name string) string { return filepath.Join(r.Dir, name) }

// Touch writes a file there.
func (r *Runner) Touch(name string) { Must(r, os.WriteFile(r.Path(name), []byte("x"), 0o666)) }

// Write replaces a file there atomically.
func (r *Runner) Write(name, text string) {
	Must(r, os.WriteFile(r.Path(name+".new"), []byte(text), 0o666))
	Must(r, os.Rename(r.Path(name+".new"), r.Path(name)))
}

// Size returns the size of a file there, or zero.
func (r *Runner) Size(name string) int {
	data, _ := os.ReadFile(r.Path(name))
	return len(data)
}

// IdentityIn waits for a process to write its pid to a file.
func (r *Runner) IdentityIn(name string) detector.Identity {
	r.Helper()
	pid := 0
	await.Until(r, "a pid in "+name, func() bool {
		text, _ := os.ReadFile(r.Path(name))
		pid, _ = strconv.Atoi(strings.TrimSpace(string(text)))
		return pid > 0
	})
	id, err := detector.Identify(pid)
	Must(r, err)
	return id
}

// AwaitLog returns the log of the process "app", once that has the phrase.
func (r *Runner) AwaitLog(phrase string) (text string) {
	r.Helper()
	await.Until(r, phrase+" in the log", func() bool {
		data, _ := os.ReadFile(r.Host.Folder.Log("app"))
		text = string(data)
		return strings.Contains(text, phrase)
	})
	return text
}

// Exists reports whether there is such a file.
func Exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// MustContain ends the test unless the text has each phrase.
func MustContain(t testing.TB, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("%q lacks %q", text, phrase)
		}
	}
}
