package command_test

import (
	"fmt"
	"testing"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver/command"
	"coppice/internal/run/launch"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
)

func forkAhead(r *Runner) {
	r.Config.ForkAhead = true
	r.Reopen()
}

func hasSpare(r *Runner) bool { return command.HasSpare(r.Drivers[apptree.KindCommand]) }

// nextSerial uses up a marker.
func nextSerial(r *Runner) uint32 {
	_, serial, _ := launch.SplitMarker(r.Host.Markers.Next())
	return serial
}

// crashForSpare returns the spare that follows a crash, once it is forked.
func crashForSpare(r *Runner, spec *apptree.Process) (marker string, gate detector.Identity) {
	r.Helper()
	// On a busy machine a spare can be gone before it is seen.
	await.Until(r, "a spare", func() bool {
		id, _ := r.Launch(spec, job.Ready)
		r.ExpectEnd(id, "code 3")
		for hasSpare(r) {
			marked, _ := contain.Marked(r.Host.Markers.Owner())
			for found, process := range marked {
				marker, gate = found, process
				return true
			}
		}
		return false
	})
	return marker, gate
}

func TestSpareIsHeldLikeAnyGate(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		forkAhead(r)
		spec := Shell("echo run $COPPICE_INCARNATION; touch ran$COPPICE_INCARNATION; exit 3")
		var id job.ID
		await.Until(t, "a start that takes the spare", func() bool {
			_, gate := crashForSpare(r, spec)
			var h job.Handle
			if id, h = r.Prepare(spec); h.Main != gate {
				r.Order(job.Kill, id)
				r.ExpectEnd(id)
			}
			return h.Main == gate
		})
		ran := r.Path(fmt.Sprint("ran", id.Incarnation))
		if r.ExpectQuiet(id); Exists(ran) {
			t.Error("it ran before its release")
		}
		r.Order(job.Release, id)
		r.Expect(id, job.Ready)
		r.ExpectEnd(id, "code 3", fmt.Sprint("run ", id.Incarnation))
	})
}

func TestUnusedSpareLeavesNothing(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		forkAhead(r)
		marker, gate := crashForSpare(r, Shell("exit 3"))
		other, h := r.Launch(Shell("true"), job.Ready)
		if r.ExpectEnd(other); h.Marker == marker {
			t.Error("a job with another definition took the spare")
		}
		await.Until(t, "the spare to go", func() bool { return !hasSpare(r) })
		if !Reaped(gate) || Exists(r.Host.Folder.FIFO(marker)) || r.Host.Forker.Subtree() != "" && Exists(string(r.Host.Forker.Subtree().Child(marker))) {
			t.Error("its process, FIFO or cgroup is left")
		}
	})
}

func TestOnlyAStopForARestartLeavesASpare(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		forkAhead(r)
		stop := func(restarting bool) (forked bool) {
			id, _ := r.Launch(Shell("exec sleep 60"), job.Ready)
			before := nextSerial(r)
			r.Do(job.Action{Verb: job.Terminate, ID: id, Restarting: restarting})
			r.ExpectEnd(id)
			// Each spare takes a marker, however soon it is gone again.
			return nextSerial(r) != before+1
		}
		if stop(false) {
			t.Error("a plain stop left a spare")
		}
		if !stop(true) {
			t.Error("a stop for a restart left no spare")
		}
	})
}
