package monitor

import (
	"errors"
	"testing"

	"coppice/internal/core/job"
)

func TestExecWaitsForItsRecordAndIsGivenUpIfThatCannotBeWritten(t *testing.T) {
	for result, actions := range map[error]string{nil: "exec pinned", errors.New("disk full"): "stop pinned"} {
		h := newTestHost(t)
		h.slowFork = true
		h.order(1, "pinned")
		h.Happened(h.now, job.Event{ID: first("pinned"), What: job.Prepared})
		h.Step(h.now) // its write stays unanswered
		h.step()
		h.wantActions("during the write", "fork pinned")
		h.Stored(h.now, result)
		h.step()
		h.wantActions("after the write", actions)
	}
}

func TestGoalOfAnotherEpochIsDeclinedWithoutBlame(t *testing.T) {
	h, goals := newTestHost(t), goalsFor(1, "db")
	goals.Goals[0].Epoch = 2
	h.obey(goals)
	h.wantActions("in all", "")
	o, _ := h.report.process("db")
	want(t, "gone, blameless", [2]bool{o.Gone, o.Blameless}, [2]bool{true, true})
}
