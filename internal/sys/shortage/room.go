package shortage

import (
	"context"
	"os/exec"
	"time"

	"coppice/internal/sys/spawn"
)

// Room is how many more tasks a host must allow for a small program or script to be sure to run.
const Room = 10

const trialLimit = 5 * time.Second

// trial is the last one made. Those who ask at the same time share one, or they
// would take the room from each other.
var trial = struct {
	turn  chan struct{}
	began time.Time
	lack  Lack
}{turn: make(chan struct{}, 1)}

// OfRoom returns what keeps the host from having Room more tasks now, or "". It finds
// out by trying, and so meets the limits that a container hides too. That costs
// Room forks, so ask only before a failure is held against a process.
func OfRoom(ctx context.Context) Lack {
	asked := time.Now()
	ctx, cancel := context.WithTimeout(ctx, 2*trialLimit)
	defer cancel()
	select {
	case trial.turn <- struct{}{}:
	case <-ctx.Done():
		return Exec
	}
	found := make(chan Lack, 1)
	go func() {
		defer func() { <-trial.turn }()
		if trial.began.Before(asked) {
			trial.began = time.Now()
			trial.lack = tryForks()
		}
		found <- trial.lack
	}()
	select {
	case lack := <-found:
		return lack
	case <-ctx.Done():
		return Exec
	}
}

func tryForks() Lack {
	path, err := exec.LookPath("true")
	if err != nil {
		return ""
	}
	ctx, cancel := context.WithTimeout(context.Background(), trialLimit)
	defer cancel()
	for range Room {
		child, err := spawn.Program{Path: path, Args: []string{"true"}}.Start(ctx)
		if err != nil {
			return Behind(err)
		}
		// A child counts as a task until it is reaped.
		child.Kill()
		defer func() { _ = child.Wait() }()
	}
	return ""
}
