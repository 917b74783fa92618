package contain

import (
	"errors"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"coppice/detector"
	"coppice/internal/core/job"
)

// startMarked starts a process that only its environment shows to be of a job.
func startMarked(t *testing.T) (detector.Entry, job.Handle) {
	marker := OwnerOf(t.TempDir()).Marker(1)
	cmd := exec.CommandContext(t.Context(), "sh", "-c", "echo; read line")
	cmd.Env = append(os.Environ(), MarkerVariable+"="+marker)
	_, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	_, readErr := out.Read(make([]byte, 1))
	entry, err := detector.Inspect(cmd.Process.Pid)
	if err = errors.Join(err, readErr); err != nil {
		t.Fatal(err)
	}
	return entry, job.Handle{Marker: marker, Since: entry.StartTicks}
}

func withoutDescriptors(t *testing.T, do func()) {
	var usual syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &usual); err != nil {
		t.Fatal(err)
	}
	lowered := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Max: usual.Max})
	do()
	if err := errors.Join(lowered, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &usual)); err != nil {
		t.Fatal(err)
	}
}

func TestUnreadEnvironmentDoesNotMakeASetEmpty(t *testing.T) {
	_, handle := startMarked(t)
	table := readSnapshot()
	var members []detector.Entry
	var err error
	withoutDescriptors(t, func() {
		members, err = Of(handle).inTree(func() (*snapshot, error) { return table, table.err })
	})
	if !errors.Is(err, syscall.EMFILE) {
		t.Fatalf("found %d members, with the error %v", len(members), err)
	}
}

func TestEscapedProcessThatAShortageHidIsFoundWithoutItsParent(t *testing.T) {
	escaped, handle := startMarked(t)
	parent, err := detector.Inspect(os.Getpid())
	if err != nil {
		t.Fatal(err)
	}
	set := Of(handle)
	withoutDescriptors(t, func() { _, err = set.escaped([]detector.Entry{parent}, scan) })
	if !errors.Is(err, syscall.EMFILE) {
		t.Errorf("the search without descriptors gave the error %v", err)
	}
	found, err := set.escaped(nil, scan)
	if err != nil || !slices.ContainsFunc(found, func(e detector.Entry) bool { return e.Identity == escaped.Identity }) {
		t.Errorf("the next search found %v, with the error %v", found, err)
	}
}
