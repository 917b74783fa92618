package unit

import (
	"errors"
	"slices"
	"testing"

	"coppice/internal/core/job"
	"coppice/internal/sys/shortage"
)

func TestLiveClaimsAreCountedByUnit(t *testing.T) {
	var live liveClaims
	first, second := claim{"a.service", "1"}, claim{"a.service", "2"}
	live.add(first)
	live.add(second)
	live.add(claim{"b.service", "1"})
	if live.remove(first); live.on("a.service") != 1 || live.has(first) || !live.has(second) {
		t.Errorf("it holds %v", live.claims)
	}
}

func TestADelayIsToldWhenItIsOverdueAndWithdrawnAtItsEnd(t *testing.T) {
	var told []string
	d := &delay{emit: func(event job.Event) { told = append(told, event.Detail) }, wanted: t.Context(), what: job.Unobserved, prefix: "why: "}
	_ = d.note(errors.New("busy"))
	d.overdue()
	_ = d.note(errors.New("busy"))
	_ = d.note(errUnitTaken)
	_ = d.note(shortage.Tasks)
	d.end()
	if want := []string{"why: busy", "", "why: " + string(shortage.Tasks), ""}; !slices.Equal(told, want) {
		t.Errorf("got %q; want %q", told, want)
	}
}
