package runner

import (
	"fmt"
	"testing"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
)

// crashForSpare returns the spare that follows a crash, once it is forked.
func (r *rig) crashForSpare(spec *apptree.Process) (marker string, gate detector.Identity) {
	r.Helper()
	// On a busy machine a spare can be gone before it is seen.
	eventually(r, "a spare", func() bool {
		id, _ := r.launch(spec, job.Ready)
		r.expectEnd(id, "code 3")
		for !r.withoutSpare() {
			marked, _ := contain.Marked(r.jobOwner)
			for found, process := range marked {
				marker, gate = found, process
				return true
			}
		}
		return false
	})
	return marker, gate
}

func (r *rig) withoutSpare() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.spare == nil
}

func TestSpareIsHeldLikeAnyGate(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		r.cfg.ForkAhead = true
		spec := shell("echo run $COPPICE_INCARNATION; touch ran$COPPICE_INCARNATION; exit 3")
		var id job.ID
		eventually(t, "a start that takes the spare", func() bool {
			_, gate := r.crashForSpare(spec)
			var h job.Handle
			if id, h = r.prepare(spec); h.Main != gate {
				r.order(job.Kill, id)
				r.expectEnd(id)
			}
			return h.Main == gate
		})
		ran := r.path(fmt.Sprint("ran", id.Incarnation))
		if r.expectQuiet(id); exists(ran) {
			t.Error("it ran before its release")
		}
		r.order(job.Release, id)
		r.expect(id, job.Ready)
		r.expectEnd(id, "code 3", fmt.Sprint("run ", id.Incarnation))
	})
}

func TestUnusedSpareLeavesNothing(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		r.cfg.ForkAhead = true
		marker, gate := r.crashForSpare(shell("exit 3"))
		other, h := r.launch(shell("true"), job.Ready)
		if r.expectEnd(other); h.Marker == marker {
			t.Error("a job with another definition took the spare")
		}
		eventually(t, "the spare to go", r.withoutSpare)
		if !reaped(gate) || exists(r.fifoPath(marker)) || r.subtree != "" && exists(string(r.subtree.Child(marker))) {
			t.Error("its process, FIFO or cgroup is left")
		}
	})
}

func TestOnlyAStopForARestartLeavesASpare(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		r.cfg.ForkAhead = true
		stop := func(restarting bool) (forked bool) {
			id, _ := r.launch(shell("exec sleep 60"), job.Ready)
			before := r.serial.Load()
			r.Do(job.Action{Verb: job.Terminate, ID: id, Restarting: restarting})
			r.expectEnd(id)
			// Each spare takes a marker, however soon it is gone again.
			return r.serial.Load() != before
		}
		if stop(false) {
			t.Error("a plain stop left a spare")
		}
		if !stop(true) {
			t.Error("a stop for a restart left no spare")
		}
	})
}
