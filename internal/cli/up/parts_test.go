package up

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/daemon"
	"coppice/internal/sys/spawn"
)

func TestBackupPutsBackTheLastContentSeen(t *testing.T) {
	dir := t.TempDir()
	path, never := filepath.Join(dir, "keys", "h1", "monitor.pem"), filepath.Join(dir, "never")
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	b := newBackup([]string{path, never})
	for _, text := range []string{"old", " and renewed"} {
		add(t, path, text)
		must(t, b.sync())
	}
	must(t, os.RemoveAll(filepath.Join(dir, "keys")))
	must(t, b.sync())
	if data, err := os.ReadFile(path); string(data) != "old and renewed" {
		t.Errorf("got %q, %v", data, err)
	}
	if _, err := os.Stat(never); err == nil {
		t.Error("a file that was never seen was made")
	}
}

func TestOnlyAChangeAfterAnAnswerIsAnOperators(t *testing.T) {
	taken := defineAttempts{digest: "file"}
	if taken.note(errors.New("no answer")); taken.superseded("stale") || taken.superseded("old") {
		t.Error("a decider that catches up was taken for an operator")
	}
	if taken.note(nil); taken.superseded("file") || !taken.superseded("other") {
		t.Error("after the file was taken, exactly another definition should supersede it")
	}
	refused := defineAttempts{digest: "file"}
	if refused.note(&api.Error{Failure: api.Refused}); refused.superseded("old") || refused.superseded("file") || !refused.superseded("other") {
		t.Error("after a refusal, exactly a third definition should supersede the file")
	}
}

func TestAnEarlyErrorIsAFailureToStart(t *testing.T) {
	const earlier = "an earlier run's panic\n"
	log := filepath.Join(t.TempDir(), "log")
	add(t, log, earlier+"2026-01-01T00:00:00Z error decider the store is damaged\n")
	exited := func(code int) error { return &spawn.ExitError{Status: syscall.WaitStatus(code << 8)} }
	killed := func(signal syscall.Signal) error { return &spawn.ExitError{Status: syscall.WaitStatus(signal)} }
	for _, c := range []struct {
		ended  error
		ran    time.Duration
		failed bool
	}{
		{nil, 0, false},
		{exited(1), 0, true},
		{exited(1), 2 * startWindow, false},
		{exited(daemon.ExitForcedShutdown), 0, false},
		{killed(syscall.SIGKILL), 0, false},
		{killed(syscall.SIGABRT), 0, true},
	} {
		err := startFailure(c.ended, c.ran, log, int64(len(earlier)))
		if (err != nil) != c.failed || c.failed && !strings.HasPrefix(err.Error(), "the store is damaged") {
			t.Errorf("%v after %s: got %v", c.ended, c.ran, err)
		}
	}
}

func TestFirstRestartIsImmediate(t *testing.T) {
	for repeats, want := range []time.Duration{0, 50, 100, 200, 400, 500, 500} {
		if got := pause(repeats); got != want*time.Millisecond {
			t.Errorf("after %d repeats: %s", repeats, got)
		}
	}
}

func TestStuckTerminalHoldsUpNoNote(t *testing.T) {
	release, shown := make(chan struct{}), make(chan Line, queuedLines+1)
	s := newScreen(func(line Line) { <-release; shown <- line })
	for range queuedLines {
		must(t, s.put(t.Context(), Line{Output: &Output{}}))
	}
	brief, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if s.put(brief, Line{Output: &Output{}}) == nil {
		t.Fatal("output took the room for notes")
	}
	s.note("still here")
	close(release)
	if s.close(); len(shown) != queuedLines+1 {
		t.Errorf("%d lines were shown", len(shown))
	}
}
