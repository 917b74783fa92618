package output

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func smallTarget(t *testing.T) Target {
	return Target{Path: filepath.Join(t.TempDir(), "app.log"), MaxSize: 8, Files: 3}
}

func expectRead(t *testing.T, to Target, from Position, lines, limit int, want string) Position {
	t.Helper()
	data, next, err := Read(to, from, lines, limit)
	if err != nil || string(data) != want {
		t.Fatalf("got %q, %v; want %q", data, err, want)
	}
	return next
}

func TestTailSpansFiles(t *testing.T) {
	to := smallTarget(t)
	must(t, to.append([]byte("one\ntwo\nthree\nfour\nend")))
	const all = "one\ntwo\nthree\nfour\nend"
	for lines, want := range map[int]string{-1: all, 0: "", 1: "end", 2: "four\nend", 4: "two\nthree\nfour\nend", 9: all} {
		expectRead(t, to, Position{}, lines, 100, want)
	}
}

func TestFollowerMissesNothingAcrossRotation(t *testing.T) {
	to := smallTarget(t)
	at := expectRead(t, to, Position{}, 0, 100, "")
	for i := range 50 {
		lines := fmt.Sprintf("a%02d\nb%02[1]d\nc%02[1]d\n", i)
		must(t, to.append([]byte(lines)))
		at = expectRead(t, to, at, 0, 5, lines[:5])
		at = expectRead(t, to, at, 0, 100, lines[5:])
		at = expectRead(t, to, at, 0, 100, "")
	}
}

func TestFollowerOfLostFileGoesOnWithTheOldest(t *testing.T) {
	to := smallTarget(t)
	must(t, to.append([]byte("gone\n")))
	at := expectRead(t, to, Position{}, 1, 100, "gone\n")
	// While it is open, no new file can be mistaken for it.
	held, err := os.Open(to.Path)
	must(t, err)
	defer held.Close()
	must(t, to.append([]byte("lost\nfirst\nsecond\nthird\n")))
	expectRead(t, to, at, 1, 100, "first\nsecond\nthird\n")
}

func TestLongLineKeepsTheBound(t *testing.T) {
	to := smallTarget(t)
	to.Files = 1
	must(t, to.append([]byte(strings.Repeat("x", 20))))
	expectRead(t, to, Position{}, -1, 100, "xxxx")
}

func TestLinkIsNeitherWrittenNorRead(t *testing.T) {
	to, other := smallTarget(t), filepath.Join(t.TempDir(), "private")
	must(t, os.WriteFile(other, []byte("private"), 0o600))
	must(t, os.Symlink(other, to.Path))
	if err := to.append([]byte("x")); !strings.Contains(fmt.Sprint(err), "is a symbolic link") {
		t.Errorf("a write through the link gave %v", err)
	}
	if data, _, err := Read(to, Position{}, 10, 100); err == nil {
		t.Errorf("it read %q through the link", data)
	}
}

func TestLogThatCannotBeCreatedIsNotJustEmpty(t *testing.T) {
	dir := t.TempDir()
	expectRead(t, Target{Path: filepath.Join(dir, "not", "yet", "app.log"), Files: 1}, Position{}, 1, 100, "")
	// Not even root may write there.
	_, _, err := Read(Target{Path: "/proc/sys/logs/app.log", Files: 1}, Position{}, 1, 100)
	if err == nil || !strings.Contains(err.Error(), "let it write to /proc/sys,") {
		t.Errorf("got %v", err)
	}
}
