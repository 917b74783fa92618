package unobserved

import (
	"context"
	"errors"
	"os"
	"slices"
	"testing"

	"coppice/internal/core/job"
	"coppice/internal/sys/shortage"
)

func record() (*Causes, *[]string) {
	var details []string
	return New(job.ID{}, func(_ context.Context, event job.Event) { details = append(details, event.Detail) }), &details
}

func TestTheFirstCauseIsReportedUntilAllAreOver(t *testing.T) {
	c, details := record()
	for _, step := range [][2]string{{"a", ""}, {"b", "x"}, {"b", "x"}, {"c", "y"}, {"a", "z"}, {"a", ""}, {"b", ""}, {"c", ""}} {
		c.Set(t.Context(), Problem(step[0]), step[1])
	}
	if want := []string{"b: x", "a: z", "b: x", "c: y", ""}; !slices.Equal(*details, want) {
		t.Errorf("got %q; want %q", *details, want)
	}
}

func TestOnlyAShortageIsOutlasted(t *testing.T) {
	c, details := record()
	errs := []error{shortage.Tasks, shortage.Tasks, os.ErrNotExist, nil}
	tries := 0
	_, err := Outlast(t.Context(), c, "p", func() (bool, error) {
		tries++
		return false, errs[tries-1]
	})
	if tries != 3 || !errors.Is(err, os.ErrNotExist) || len(*details) != 2 || (*details)[1] != "" {
		t.Errorf("%d tries gave %v and %q", tries, err, *details)
	}
}
