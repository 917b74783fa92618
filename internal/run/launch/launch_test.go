package launch

import (
	"context"
	"errors"
	"math"
	"sync"
	"syscall"
	"testing"

	"go.uber.org/zap"

	"coppice/internal/run/contain"
	"coppice/internal/run/gate"
	"coppice/internal/run/jobdir"
	"coppice/internal/run/output"
	"coppice/internal/testing/await"
)

func TestMarkersKnowWhichTheyHaveIssued(t *testing.T) {
	m := NewMarkers(1)
	m.first = math.MaxUint32 // the serial wraps around
	first, second := m.Next(), m.Next()
	for marker, want := range map[string]bool{
		first: true, second: true, contain.Owner(1).Marker(1): false, contain.Owner(1).Marker(math.MaxUint32 - 1): false, contain.Owner(2).Marker(0): false, "": false,
	} {
		if m.Issued(marker) != want || first == second {
			t.Errorf("%q: want %t, after %s and %s", marker, want, first, second)
		}
	}
}

func TestAnUnkilledRunHoldsUpOnlyTheSameCommandAndOnlyUntilItEnds(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	var runs unkilledRuns
	run, quick := &unkilledRun{gone: make(chan struct{})}, &unkilledRun{gone: make(chan struct{})}
	if runs.add("a", run); runs.await(ended, "a") != run || runs.await(ended, "b") != nil {
		t.Error("the wrong command waits")
	}
	runs.ended("a", run)
	runs.ended("b", quick)
	if runs.add("b", quick); len(runs.runs) > 0 {
		t.Errorf("%d runs are left", len(runs.runs))
	}
}

func TestStandaloneHelpersQuoteTheirOutputAndRunNothingOnceDone(t *testing.T) {
	helpers, done := StandaloneHelpers(t.Context())
	plan := gate.Plan{Dir: t.TempDir(), Command: []string{"/bin/sh", "-c", "echo open sesame; exit 3"}}
	exit, quote, err := helpers.Run(t.Context(), plan, Helper{Secrets: map[string]string{"KEY": "sesame"}})
	if exit.Code != 3 || quote != "; last output: open $KEY" || err != nil {
		t.Errorf("got %v, %q, %v", exit, quote, err)
	}
	if err := helpers.Rehearse(t.Context(), "app", plan, []string{"./absent"}); !IsUnmade(err) {
		t.Errorf("a program that is missing gives %v", err)
	}
	done()
	if _, _, err := helpers.Run(t.Context(), plan, Helper{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestAStartThatGivesUpInLineOpensNothing(t *testing.T) {
	q := NewQueue(nil, jobdir.Folder(t.TempDir()))
	for range maxTurns {
		q.turns <- struct{}{}
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var starts sync.WaitGroup
	for range 2*maxTurns + 1 {
		starts.Go(func() {
			open := func() *output.Log {
				t.Error("it opened its log before its turn")
				return nil
			}
			if _, err := q.Fork(ctx, "marker", gate.Fork{}, open, zap.NewNop()); !errors.Is(err, context.Canceled) {
				t.Errorf("got %v", err)
			}
		})
	}
	await.Until(t, "the queue is crowded", q.Crowded)
	cancel()
	if starts.Wait(); q.Crowded() {
		t.Error("it stays crowded")
	}
}

func TestAJobWithLimitsCannotBlameTheHostForItsExec(t *testing.T) {
	err := errors.New("cannot run x: " + syscall.ENOMEM.Error())
	if LackAtExec(gate.Plan{}, err) == "" || LackAtExec(gate.Plan{Limits: []gate.Limit{{}}}, err) != "" {
		t.Errorf("got %q without limits", LackAtExec(gate.Plan{}, err))
	}
}
