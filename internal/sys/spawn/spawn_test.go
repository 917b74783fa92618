package spawn

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/testing/await"
)

// TestMain lets this binary be a daemon that prints its own OOM score, and then
// the score and the limit on open files of a child.
func TestMain(m *testing.M) {
	if os.Getenv("SPAWN_TEST_DAEMON") != "" {
		AvoidOOMKiller(100, false)
		own, _ := os.ReadFile(oomScoreFile)
		_, _ = os.Stdout.Write(own)
		if shell("cat "+oomScoreFile+"; ulimit -n").Run(context.Background(), Streams{Output: os.Stdout}) != nil {
			os.Exit(1)
		}
		os.Exit(0)
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func shell(script string) Program {
	return Program{Path: "/bin/sh", Args: []string{"sh", "-c", script}}
}

func TestProgramGetsWhatItIsGivenAndNothingElse(t *testing.T) {
	leak, err := syscall.Open(os.DevNull, syscall.O_RDONLY, 0)
	must(t, err)
	defer syscall.Close(leak)
	p := shell(`cat; echo "$WORD" "$PWD"; ls /proc/$$/fd; grep -E '^Sig(Blk|Ign)' /proc/self/status | cut -f2; echo bad >&2; exit 3`)
	p.Dir, p.Env = "/proc", []string{"WORD=word", "PATH=/usr/bin:/bin"}
	var output, complaint strings.Builder
	err = p.Run(t.Context(), Streams{Input: []byte("in\n"), Output: &output, Errors: &complaint})
	if !errors.As(err, new(*ExitError)) || err.Error() != "exit status 3" {
		t.Errorf("it ended with %v", err)
	}
	if want := "in\nword /proc\n0\n1\n2\n0000000000000000\n0000000000000000\n"; output.String() != want || complaint.String() != "bad\n" {
		t.Errorf("it wrote %q and %q", &output, &complaint)
	}
}

func TestFailedStartNamesItsCause(t *testing.T) {
	for want, p := range map[syscall.Errno]Program{
		syscall.ENOENT:  {Path: "/no/such/program"},
		syscall.EACCES:  {Path: os.DevNull},
		syscall.ENOTDIR: {Path: "/bin/sh", Dir: os.DevNull},
		syscall.EINVAL:  {Path: "/bin/sh", Args: []string{"\x00"}},
	} {
		if _, err := p.Start(t.Context()); !errors.Is(err, want) {
			t.Errorf("%+v gives %v, want %v", p, err, want)
		}
	}
}

func TestEndOfContextKillsTheGroup(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	fifo := filepath.Join(t.TempDir(), "fifo")
	must(t, unix.Mkfifo(fifo, 0o600))
	ended := make(chan error)
	go func() { ended <- shell("sleep 600 >"+fifo+" & wait").Run(ctx, Streams{}) }()
	held, err := os.Open(fifo)
	must(t, err)
	defer held.Close()
	cancel()
	if err := <-ended; !errors.Is(err, context.Canceled) {
		t.Errorf("it ended with %v", err)
	}
	must(t, held.SetReadDeadline(time.Now().Add(30*time.Second)))
	if _, err := io.ReadAll(held); err != nil {
		t.Errorf("its child lives on: %v", err)
	}
}

func TestHungExecHoldsUpNeitherTheCollectorNorTheParentsFiles(t *testing.T) {
	path := filepath.Join(t.TempDir(), "program")
	must(t, os.WriteFile(path, []byte("#!/bin/sh\n"), 0o700))
	leased, err := os.Open(path)
	must(t, err)
	defer leased.Close()
	_, err = unix.FcntlInt(leased.Fd(), unix.F_SETLEASE, unix.F_WRLCK)
	must(t, err)
	reader, writer, err := os.Pipe()
	must(t, err)
	defer reader.Close()

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	started := make(chan error, 1)
	go func() {
		_, err := Program{Path: path, Args: []string{path}}.Start(ctx)
		started <- err
	}()
	// A lease that somebody waits for is shown as what it must become.
	await.Until(t, "the exec waits for the lease", func() bool {
		kind, err := unix.FcntlInt(leased.Fd(), unix.F_GETLEASE, 0)
		must(t, err)
		return kind != unix.F_WRLCK
	})
	runtime.GC()
	writer.Close()
	if _, err := io.ReadAll(reader); err != nil || len(started) > 0 {
		t.Fatalf("these had to wait for the exec: %v", err)
	}
	cancel()
	if err := <-started; !errors.Is(err, context.Canceled) {
		t.Errorf("the start gives %v", err)
	}
	brief, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if _, err := (Program{Path: path}).Start(brief); !errors.Is(err, ErrHangs) {
		t.Errorf("a start that runs out of time gives %v", err)
	}
}

func TestChildrenInheritNeitherTheOOMScoreNorTheRaisedFileLimit(t *testing.T) {
	self, err := os.Executable()
	must(t, err)
	// Only privileges allow a score below the one that this test has.
	daemon := exec.CommandContext(t.Context(), "sh", "-c", `echo 1000 >`+oomScoreFile+`; ulimit -Sn 200; exec "$0"`, self)
	daemon.Env = append(os.Environ(), "SPAWN_TEST_DAEMON=1")
	output, err := daemon.Output()
	must(t, err)
	if string(output) != "100\n1000\n200\n" {
		t.Errorf("the daemon's score, and the child's score and limit, are %q", output)
	}
}
