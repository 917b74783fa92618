package sweep_test

import (
	"fmt"
	"os"
	"slices"
	"testing"

	"coppice/internal/core/job"
	"coppice/internal/run/sweep"
	. "coppice/internal/testing/drivertest"
)

func TestMain(m *testing.M) { Main(m) }

// stubborn starts a descendant that leaves its session, loses its parent,
// clears its environment and ignores SIGTERM.
const stubborn = `(setsid env -i /bin/sh -c 'trap "" TERM; echo $$ >orphan; exec /bin/sleep 600' &); `

func TestSweepEndsOnlyWhatWasLeftInThisFolder(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		neighbour := NewRunner(t, r.Containment())
		_, theirs := neighbour.Launch(Shell("exec sleep 600"), job.Ready)
		_, lost := r.Launch(Shell(`(setsid env -i /bin/sh -c 'echo $$ >orphan; exec /bin/sleep 600' &); trap 'echo >polite; exit' TERM; echo $$ >main; sleep 600 & wait`), job.Ready)
		orphan := r.IdentityIn("orphan")
		r.IdentityIn("main")
		r.Close()
		Must(t, os.RemoveAll(r.Config.Dir))
		r.Open(r.Config)
		_, current := r.Launch(Shell("exec sleep 600"), job.Ready)

		count, err := r.Sweep(t.Context())
		Must(t, err)
		got := []bool{Running(lost.Main), Running(orphan), Running(theirs.Main), Running(current.Main), Exists(r.Host.Folder.FIFO(current.Marker)), Exists(r.Path("polite"))}
		if want := []bool{false, false, true, true, true, true}; count != 1 || !slices.Equal(got, want) {
			t.Errorf("count %d, got %v, want %v", count, got, want)
		}
	})
}

func TestSweepKillsWhatIgnoresTerm(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		id, _ := r.Launch(Shell(stubborn), job.Ready)
		orphan := r.IdentityIn("orphan")
		r.Expect(id, job.Exited) // or the shell would be found too
		r.Reopen()
		found, err := sweep.New(r.Host.Forker, r.Host.Markers, nil).Leftovers(Patience / 1000)
		if Must(t, err); len(found) != 1 {
			t.Fatalf("found %+v", found)
		}
		count, err := len(found[0].Members), found[0].End(t.Context())
		if got := fmt.Sprint(count, err, Running(orphan)); got != "1 <nil> false" {
			t.Errorf("count, error, running: %s", got)
		}
	})
}
