package shortage

import (
	"context"
	"os/exec"
	"sync"
	"time"

	"coppice/internal/spawn"
)

// Room is how many more tasks a host must allow for a small program or script to be sure to run.
const Room = 10

// trial is the last one made. Those who ask at the same time share one, or they
// would take the room from each other.
var trial struct {
	mu    sync.Mutex
	began time.Time
	lack  Lack
}

// OfRoom returns what keeps the host from having Room more tasks now, or "". It finds
// out by trying, and so meets the limits that a container hides too. That costs
// Room forks, so ask only before a failure is held against a process.
func OfRoom(ctx context.Context) Lack {
	asked := time.Now()
	trial.mu.Lock()
	defer trial.mu.Unlock()
	if trial.began.Before(asked) {
		trial.began = time.Now()
		trial.lack = tryForks(ctx)
	}
	return trial.lack
}

func tryForks(ctx context.Context) Lack {
	path, err := exec.LookPath("true")
	if err != nil {
		return ""
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	for range Room {
		child, err := spawn.Program{Path: path, Args: []string{"true"}}.Start(ctx)
		if err != nil {
			return Behind(err)
		}
		// A child counts as a task until it is reaped.
		defer func() { _ = child.Wait() }()
	}
	return ""
}
