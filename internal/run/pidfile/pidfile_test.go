package pidfile

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/filestamp"
	"coppice/internal/run/unobserved"
	"coppice/internal/testing/await"
)

func write(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "pid")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestOnlyAFreshFileThatNamesAMemberIsBelieved(t *testing.T) {
	member, stale := detector.Identity{PID: 42}, write(t, "42")
	for path, problem := range map[string]string{
		write(t, " 42\n/var/lib/data\n"): "",
		stale:                            "was not written by this start",
		write(t, "43"):                   "names no running process",
		write(t, "-1"):                   "does not hold one pid",
		t.TempDir():                      "is not a plain file",
		stale + ".absent":                "does not exist",
	} {
		f := File{
			Path: path, Fresh: filestamp.OtherThan(filestamp.Of(stale)), Empty: func() bool { return true },
			Member:     func(pid int) (detector.Identity, error) { return map[int]detector.Identity{42: member}[pid], nil },
			Unobserved: unobserved.New(job.ID{}, func(context.Context, job.Event) {}),
		}
		id, err := f.Await(t.Context(), func(context.Context, string) {})
		if (id == member) != (problem == "") || !strings.Contains(fmt.Sprint(err), problem) {
			t.Errorf("got %+v, %v; want %q", id, err, problem)
		}
	}
}

func TestAFileThatNamesAnotherProcessIsNotRemoved(t *testing.T) {
	path := write(t, "42")
	if Remove(t.Context(), path, 43); filestamp.Of(path) == (filestamp.Stamp{}) {
		t.Fatal("it is gone")
	}
	await.Until(t, "it is removed", func() bool {
		Remove(t.Context(), path, 42)
		return filestamp.Of(path) == filestamp.Stamp{}
	})
}
