package monitor

import (
	"testing"
)

func TestNextIncarnationStartsOnlyOnceTheLastIsGone(t *testing.T) {
	h, goals := newTestHost(t, "pinned"), goalsFor(1, "pinned")
	goals.Goals[0].Incarnation = 2
	h.obey(goals)
	h.wantActions("at first", "stop pinned")
	h.ends("pinned")
	h.wantActions("once it is gone", "fork pinned, exec pinned")
	h.ends("pinned")
	h.obey(goals)
	h.wantActions("on the same goal again", "")
}

func TestIncarnationThatTheLogHasSeenAndTheStoreLacksIsNotStarted(t *testing.T) {
	h, goals := newTestHost(t), goalsFor(1, "pinned")
	goals.Goals[0].Seen = true
	h.obey(goals)
	h.wantActions("in all", "")
	o, _ := h.report.process("pinned")
	want(t, "reason", o.Reason, lostRecord)
}
