package retry

import (
	"context"
	"errors"
	"io"
	"os"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest"
)

func TestPausesDoubleUpToASecond(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	var p Pause
	for _, want := range []time.Duration{10, 20, 40, 80, 160, 320, 640, 1000, 1000} {
		if p.Wait(ended) || p.Last() != want*time.Millisecond {
			t.Fatalf("got %s; want %d ms", p.Last(), want)
		}
	}
}

func TestPersistLogsEachErrorOnce(t *testing.T) {
	logged, errs := 0, []error{io.EOF, io.EOF, os.ErrClosed, nil}
	log := zaptest.NewLogger(t).WithOptions(zap.Hooks(func(zapcore.Entry) error {
		logged++
		return nil
	}))
	Persist(t.Context(), log, "trouble", func() (err error) {
		err, errs = errs[0], errs[1:]
		return err
	})
	if logged != 2 || len(errs) > 0 {
		t.Errorf("%d were logged, and %d tries are left", logged, len(errs))
	}
}

func TestPollEndsWithSuccessOrItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	tries := 0
	if !Poll(ctx, time.Microsecond, func() bool { tries++; return tries == 3 }) {
		t.Error("it gave up")
	}
	if Poll(ctx, time.Microsecond, func() bool { cancel(); return false }) {
		t.Error("it succeeded")
	}
}

func TestTheLateResultOfAnInterruptedStepIsDiscarded(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	hung, discarded := make(chan struct{}), make(chan int)
	got, err := Interruptible(ctx, func() (int, error) {
		cancel()
		<-hung
		return 7, nil
	}, func(late int) { discarded <- late })
	if close(hung); got != 0 || !errors.Is(err, context.Canceled) || <-discarded != 7 {
		t.Errorf("got %d, %v", got, err)
	}
}
