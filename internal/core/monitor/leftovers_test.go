package monitor

import (
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/job"
)

// A shortage that holds up the search holds up the look at the recorded copy too.
// That copy may be long gone, and its successor be among the leftovers.
func TestCopyNotSeenAliveIsNoProofAgainstALeftover(t *testing.T) {
	for name, heard := range map[string][]job.Event{
		"unheard of": nil,
		"unobserved": {{What: job.Unobserved, Detail: "no descriptors"}},
		"ended":      {{What: job.Exited}},
	} {
		t.Run(name, func(t *testing.T) {
			h := newTestHost(t, "pinned")
			h.boot(Config{})
			h.AwaitLeftovers()
			for _, event := range heard {
				event.ID = first("pinned")
				h.Happened(h.now, event)
			}
			h.LeftoversOverdue(h.now)
			goals := goalsFor(1, "pinned")
			goals.Goals[0].Incarnation = 3
			h.obey(goals)
			h.Happened(h.now, job.Event{ID: first("pinned"), What: job.Empty})
			h.step()
			h.wantActions("during the search", "stop pinned")

			h.LeftoversFound(h.now, nil)
			h.step()
			h.wantActions("after the search", "fork pinned, exec pinned")
		})
	}
}

func TestCopySeenAliveIsRestartedDuringAnOverdueSearch(t *testing.T) {
	h := newTestHost(t, "pinned")
	h.boot(Config{})
	h.AwaitLeftovers()
	h.Happened(h.now, job.Event{ID: first("pinned"), What: job.Started})
	h.LeftoversOverdue(h.now)
	goals := goalsFor(1, "pinned")
	goals.Goals[0].Incarnation = 2
	h.obey(goals)
	h.Happened(h.now, job.Event{ID: first("pinned"), What: job.Empty})
	h.step()
	h.wantActions("during the search", "stop pinned, fork pinned, exec pinned")
}

func TestLeftoverIsCrashedWhileItStopsAndGoneOnlyWithItsLastCopy(t *testing.T) {
	h := newTestHost(t, "pinned")
	h.boot(Config{})
	h.AwaitLeftovers()
	h.Happened(h.now, job.Event{ID: first("pinned"), What: job.Empty})
	goals := goalsFor(1, "pinned")
	goals.Goals[0].Incarnation, goals.Goals[0].Seen = 3, true
	h.leftovers.delayGoals(goals)
	older, newest := job.ID{Name: "pinned", Incarnation: 2}, job.ID{Name: "pinned", Incarnation: 3}
	want := func(when string, gone bool) {
		t.Helper()
		h.step()
		if o := h.report.row.Processes["pinned"]; o.Incarnation != 3 || o.State != aggregate.Crashed || o.Gone != gone {
			t.Errorf("%s the report is %+v", when, o)
		}
	}
	h.LeftoversFound(h.now, []job.ID{older, newest})
	want("while both stop", false)
	h.LeftoverEnded(h.now, newest)
	want("while the older one stops", false)
	h.LeftoverEnded(h.now, older)
	want("after both", true)
}
