package revive

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"

	"coppice/detector"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newFiles(t *testing.T) statedir.Files {
	files := statedir.FilesOf(t.TempDir(), statedir.Decider, "h1")
	t.Cleanup(func() { Withdraw(files) })
	return files
}

func writeRecord(t *testing.T, files statedir.Files, r record) {
	data, err := json.Marshal(r)
	must(t, err)
	must(t, os.WriteFile(files.Revival(), data, 0o600))
}

func TestPause(t *testing.T) {
	for attempt, want := range map[int]time.Duration{0: 100 * time.Millisecond, 3: 800 * time.Millisecond, 9: 2 * time.Second, 1000: 2 * time.Second} {
		if got := Pause(attempt); got != want {
			t.Errorf("Pause(%d) = %s, want %s", attempt, got, want)
		}
	}
}

func TestManagedIsNotInherited(t *testing.T) {
	for pid, want := range map[int]bool{os.Getpid(): true, os.Getppid(): false} {
		if t.Setenv("SYSTEMD_EXEC_PID", strconv.Itoa(pid)); Managed() != want {
			t.Errorf("with pid %d, Managed is %t", pid, !want)
		}
	}
}

func TestRequestAndWithdraw(t *testing.T) {
	files := newFiles(t)
	must(t, Request(files))
	if r, err := (&watcher{files: files}).read(); err != nil || r.Process.PID != os.Getpid() || !slices.Equal(r.Command.Args, os.Args) {
		t.Errorf("the record is %+v, %v; want this process", r, err)
	}
	Withdraw(files)
	if _, err := (&watcher{files: files}).read(); err == nil {
		t.Error("the record has outlived Withdraw")
	}
}

func TestDoubtfulRecordsAreNotRun(t *testing.T) {
	for name, spoil := range map[string]func(statedir.Files){
		"writable by others": func(f statedir.Files) { must(t, os.Chmod(f.Revival(), 0o666)) },
		"torn":               func(f statedir.Files) { must(t, os.Truncate(f.Revival(), 10)) },
		"of an earlier boot": func(f statedir.Files) { writeRecord(t, f, record{Process: detector.Identity{Boot: "earlier", PID: 2}}) },
		"a link": func(f statedir.Files) {
			must(t, os.Rename(f.Revival(), f.Store()))
			must(t, os.Symlink(f.Store(), f.Revival()))
		},
	} {
		files := newFiles(t)
		must(t, Request(files))
		spoil(files)
		if _, err := (&watcher{files: files}).read(); err == nil {
			t.Errorf("a record that is %s is taken", name)
		}
	}
}

func TestRecordVersions(t *testing.T) {
	files := newFiles(t)
	const first = `{"Version":1,"Process":{"boot":%q,"pid":2,"start_ticks":3},"Command":{"Path":"/bin/d","Args":["d","-x"],"Dir":"/"}}`
	must(t, os.WriteFile(files.Revival(), fmt.Appendf(nil, first, detector.BootID()), 0o600))
	want := record{1, detector.Identity{Boot: detector.BootID(), PID: 2, StartTicks: 3}, Command{"/bin/d", []string{"d", "-x"}, "/"}, false}
	if got, err := (&watcher{files: files}).read(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("version 1 reads as %+v, %v", got, err)
	}
	must(t, os.WriteFile(files.Revival(), []byte(`{"Command":"of another shape","Version":2}`), 0o600))
	if _, err := (&watcher{files: files}).read(); !errors.Is(err, errNewer) {
		t.Errorf("version 2 gives %v", err)
	}
}

func TestLinksToTheBinaryAreKept(t *testing.T) {
	binary, err := os.Executable()
	must(t, err)
	dir := t.TempDir()
	link := filepath.Join(dir, "current")
	must(t, os.Symlink(binary, link))
	t.Setenv("PATH", dir)
	t.Chdir(dir)
	for name, want := range map[string]string{
		link: link, "current": link, "./current": link, "no such name": binary, "/bin/sh": binary, "/proc/self/exe": binary,
	} {
		if got := asInvoked(name, binary); got != want {
			t.Errorf("started as %s, it would come back as %s", name, got)
		}
	}
}

func TestWatchRestartsWhatHasDied(t *testing.T) {
	files, dir := newFiles(t), t.TempDir()
	daemon := exec.CommandContext(t.Context(), "sleep", "60")
	must(t, daemon.Start())
	identity, err := detector.Identify(daemon.Process.Pid)
	must(t, err)
	// The second run withdraws, as a daemon that is stopped does.
	script := `test -e first && rm "$0"; touch first`
	writeRecord(t, files, record{recordVersion, identity, Command{Path: "/bin/sh", Args: []string{"sh", "-c", script, files.Revival()}, Dir: dir}, false})

	ctx, cancel := context.WithCancel(t.Context())
	var watching sync.WaitGroup
	watching.Go(func() { Watch(ctx, files, zap.NewNop()) })
	defer watching.Wait()
	defer cancel()
	must(t, daemon.Process.Kill())
	_ = daemon.Wait() // it was killed
	await.Until(t, "it is started, and started again when that did not last", func() bool {
		_, err := os.Stat(files.Revival())
		return err != nil
	})
	if _, err := os.Stat(filepath.Join(dir, "first")); err != nil {
		t.Errorf("it did not run in its folder: %v", err)
	}
}

func TestRemovalIsNoWithdrawal(t *testing.T) {
	files := newFiles(t)
	w := &watcher{files: files}
	defer w.keepOpen(nil)
	must(t, Request(files))
	_, err := w.read()
	must(t, err)
	must(t, os.RemoveAll(filepath.Dir(files.Revival())))
	if r, err := w.read(); err != nil || r.Process.PID != os.Getpid() {
		t.Errorf("once removed, the record is %+v, %v", r, err)
	}
	Withdraw(files)
	if _, err := w.read(); err == nil {
		t.Error("the record has outlived Withdraw")
	}
}

func TestRemovedRecordIsWrittenAgain(t *testing.T) {
	files := newFiles(t)
	must(t, Request(files))
	must(t, os.Remove(files.Revival()))
	await.NoError(t, "the record is back", func() error {
		_, err := os.Stat(files.Revival())
		return err
	})
}

// A daemon of the first release only removes its record when it stops.
func TestRemovalWithdrawsAnOlderRecord(t *testing.T) {
	files := newFiles(t)
	w := &watcher{files: files}
	defer w.keepOpen(nil)
	writeRecord(t, files, record{Version: 1, Process: detector.Identity{Boot: detector.BootID(), PID: 2}})
	_, err := w.read()
	must(t, errors.Join(err, os.Remove(files.Revival())))
	if _, err := w.read(); err == nil {
		t.Error("the record still stands")
	}
}

func TestCommandKeepsItsPathsWithoutItsFolder(t *testing.T) {
	dir := t.TempDir()
	ended, err := (&Command{
		Path: "/bin/sh", Dir: filepath.Join(dir, "gone"),
		Args: []string{"sh", "-c", `echo "$@" >"$0"`, filepath.Join(dir, "args"), "--host", "h1", "--state", "../state", "--keys=../keys", "--config", "/etc/c"},
	}).Start()
	must(t, err)
	<-ended
	if got, _ := os.ReadFile(filepath.Join(dir, "args")); string(got) != fmt.Sprintf("--host h1 --state %s/state --keys=%[1]s/keys --config /etc/c\n", dir) {
		t.Errorf("its arguments were %q", got)
	}
}
