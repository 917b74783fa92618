// Package retry repeats a step that the host refuses for a while, and gives up on
// a step that hangs.
//
// Every function returns soon after its context has ended, whatever the step does
// (Poll and Persist: once the present try has returned). The drivers and their
// shared parts call it.
package retry

import (
	"context"
	"time"

	"go.uber.org/zap"

	"coppice/internal/sys/backoff"
	"coppice/internal/sys/wait"
)

// LongestPause is the longest time before the host is asked again for what it has refused.
const LongestPause = time.Second

// Pause spaces the tries of one step. Its zero value is ready for the first.
type Pause struct{ last time.Duration }

// Wait sleeps twice as long as the last time. It returns false as soon as ctx has ended.
func (p *Pause) Wait(ctx context.Context) bool {
	p.last = backoff.Doubling{First: 10 * time.Millisecond, Max: LongestPause}.Next(p.last)
	return wait.Sleep(ctx, p.last)
}

// Last returns the length of the last Wait, or zero before the first.
func (p *Pause) Last() time.Duration { return p.last }

// Persist repeats a step until it succeeds or ctx ends. It logs the complaint
// each time that the error changes.
func Persist(ctx context.Context, log *zap.Logger, complaint string, step func() error) {
	var pause Pause
	for logged := ""; ; pause.Wait(ctx) {
		err := step()
		if err == nil || ctx.Err() != nil {
			return
		}
		if err.Error() != logged {
			logged = err.Error()
			log.Warn(complaint, zap.Error(err))
		}
	}
}

// Poll tries until it succeeds or ctx ends. Its pauses are an eighth of the
// time spent so far, so a quick start is seen quickly and a slow one costs little.
func Poll(ctx context.Context, shortest time.Duration, try func() bool) bool {
	const longest = 250 * time.Millisecond
	for began := time.Now(); !try(); {
		if !wait.Sleep(ctx, min(max(time.Since(began)/8, shortest), longest)) {
			return false
		}
	}
	return true
}

// Interruptible returns as soon as ctx ends, even if slow is stuck in the kernel.
// If slow succeeds after that, its result goes to discard, which may be nil.
func Interruptible[T any](ctx context.Context, slow func() (T, error), discard func(T)) (T, error) {
	var result T
	var err error
	done := make(chan struct{})
	go func() {
		result, err = slow()
		select {
		case done <- struct{}{}:
		case <-ctx.Done():
			if err == nil && discard != nil {
				discard(result)
			}
		}
	}()
	select {
	case <-done:
		return result, err
	case <-ctx.Done():
		var none T
		return none, ctx.Err()
	}
}

// Briefly gives a step one second. It is for steps that can hang on a disk, and that the caller can do without.
func Briefly[T any](ctx context.Context, step func() (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	return Interruptible(ctx, step, nil)
}
