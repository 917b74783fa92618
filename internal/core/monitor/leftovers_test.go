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
			r := newRig(t, "pinned")
			r.boot(Config{})
			leftovers := r.AwaitLeftovers()
			for _, event := range heard {
				event.ID = first("pinned")
				leftovers.Happened(r.clock, event)
			}
			leftovers.Overdue(r.clock)
			goals := goalsFor(1, "pinned")
			goals.Goals[0].Incarnation = 3
			r.obey(goals)
			leftovers.Happened(r.clock, job.Event{ID: first("pinned"), What: job.Empty})
			r.step()
			r.wantActions("during the search", "stop pinned")

			leftovers.Found(r.clock, nil)
			r.step()
			r.wantActions("after the search", "fork pinned, exec pinned")
		})
	}
}

func TestCopySeenAliveIsRestartedDuringAnOverdueSearch(t *testing.T) {
	r := newRig(t, "pinned")
	r.boot(Config{})
	leftovers := r.AwaitLeftovers()
	leftovers.Happened(r.clock, job.Event{ID: first("pinned"), What: job.Started})
	leftovers.Overdue(r.clock)
	goals := goalsFor(1, "pinned")
	goals.Goals[0].Incarnation = 2
	r.obey(goals)
	leftovers.Happened(r.clock, job.Event{ID: first("pinned"), What: job.Empty})
	r.step()
	r.wantActions("during the search", "stop pinned, fork pinned, exec pinned")
}

func TestLeftoverIsCrashedWhileItStopsAndGoneOnlyWithItsLastCopy(t *testing.T) {
	r := newRig(t, "pinned")
	r.boot(Config{})
	leftovers := r.AwaitLeftovers()
	leftovers.Happened(r.clock, job.Event{ID: first("pinned"), What: job.Empty})
	goals := goalsFor(1, "pinned")
	goals.Goals[0].Incarnation, goals.Goals[0].Seen = 3, true
	leftovers.goals = append(leftovers.goals, goals)
	older, newest := job.ID{Name: "pinned", Incarnation: 2}, job.ID{Name: "pinned", Incarnation: 3}
	want := func(when string, gone bool) {
		t.Helper()
		r.step()
		if o := r.row.Processes["pinned"]; o.Incarnation != 3 || o.State != aggregate.Crashed || o.Gone != gone {
			t.Errorf("%s the report is %+v", when, o)
		}
	}
	leftovers.Found(r.clock, []job.ID{older, newest})
	want("while both stop", false)
	leftovers.Ended(r.clock, newest)
	want("while the older one stops", false)
	leftovers.Ended(r.clock, older)
	want("after both", true)
}
