package guard

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver"
	"coppice/internal/testing/await"
)

// stepper is a destroyer that passes on the name of each step. Its first Finish fails.
type stepper struct {
	steps    chan string
	finishes atomic.Int32
}

func (s *stepper) Prepare(job.Handle) error             { return nil }
func (s *stepper) Withdraw(context.Context, job.Handle) { s.steps <- "withdraw" }
func (s *stepper) Disable(job.Handle)                   { s.steps <- "disable" }

func (s *stepper) Finish(_ context.Context, h job.Handle) error {
	s.steps <- fmt.Sprint("finish, empty: ", contain.Of(h).Empty())
	if s.finishes.Add(1) == 1 {
		return errors.New("not yet")
	}
	return nil
}

func killWith(t *testing.T, s *stepper, margin time.Duration) (died <-chan time.Duration) {
	kind := &driver.Kind{Owns: func(job.Handle) bool { return true }, Forked: true, NewDestroyer: func() driver.Destroyer { return s }}
	k := newKiller(zap.NewNop(), driver.Kinds{kind}, func() {}, func(*guardedJob) { s.steps <- "gone" })
	guarded, died := newJob(t)
	killHandle, err := k.prepare(guarded.Handle)
	must(t, err)
	k.kill([]*guardedJob{{GuardedJob: guarded, killHandle: killHandle, ctx: t.Context()}}, margin)
	return died
}

func stepsUntilGone(s *stepper) (steps []string) {
	for !slices.Contains(steps, "gone") || !slices.Contains(steps, "withdraw") {
		steps = append(steps, <-s.steps)
	}
	return steps
}

func TestFinishFollowsTheKillAndIsRepeatedUntilItSucceeds(t *testing.T) {
	s := &stepper{steps: make(chan string)}
	killWith(t, s, time.Hour)
	// Withdraw runs beside the other steps.
	steps := slices.DeleteFunc(stepsUntilGone(s), func(step string) bool { return step == "withdraw" })
	if want := []string{"disable", "finish, empty: true", "finish, empty: true", "gone"}; !slices.Equal(steps, want) {
		t.Errorf("got %q; want %q", steps, want)
	}
}

func TestADestroyerThatHangsDoesNotSaveAJob(t *testing.T) {
	s := &stepper{steps: make(chan string)}
	select {
	case <-killWith(t, s, 10*time.Millisecond):
	case <-time.After(await.Limit):
		t.Error("it has outlived its kill margin")
	}
	stepsUntilGone(s)
}
