package shortage

import (
	"context"
	"errors"
	"os/exec"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/spawn"
)

// fewDescriptors is less than a start or a round of dials needs.
const fewDescriptors = 3

// WhyNoDescriptors says what keeps this process from opening a few files; empty for nothing.
func WhyNoDescriptors() string {
	var err error
	for i := 0; i < fewDescriptors && err == nil; i++ {
		var fd int
		if fd, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err == nil {
			defer unix.Close(fd)
		}
	}
	switch {
	case errors.Is(err, unix.EMFILE):
		return "it is out of file descriptors (too many open files); raise its limit on open files, as with LimitNOFILE or prlimit"
	case errors.Is(err, unix.ENFILE):
		return "its host is out of file descriptors (too many open files); end the process that leaks them, or raise fs.file-max"
	}
	return ""
}

// WhyNoTasks says what keeps this process from forking; empty for nothing. It tries
// one fork, since the limit may be that of a cgroup which this process cannot see.
// That is cheap and needs no disk, so a daemon can ask regularly.
func WhyNoTasks() string {
	switch err := spawn.TryFork(nil); {
	case errors.Is(err, unix.EAGAIN):
		return "its host is out of pids (a limit on processes and threads is reached), so nothing can be started; " +
			"end the process that leaks threads or children, or raise TasksMax, pids.max or ulimit -u"
	case errors.Is(err, unix.ENOMEM):
		return "its host is out of memory, so nothing can be started; end the process that takes it"
	}
	return ""
}

// Room is how many more tasks a host must allow for a small program or script to be sure to run.
const Room = 10

const trialLimit = 5 * time.Second

// trial is OfRoom's latest result. Callers that ask at the same time share one
// trial, because two at once could each fail for the other's children.
var trial = struct {
	lock  chan struct{}
	began time.Time
	lack  Lack
}{lock: make(chan struct{}, 1)}

// OfRoom returns what keeps the host from having Room more tasks now, or "". A
// script can fail for lack of tasks while the single fork of WhyNoTasks still works,
// so this starts Room real programs at once. That is costly: ask only before a
// failure is blamed on a process.
func OfRoom(ctx context.Context) Lack {
	asked := time.Now()
	ctx, cancel := context.WithTimeout(ctx, 2*trialLimit)
	defer cancel()
	select {
	case trial.lock <- struct{}{}:
	case <-ctx.Done():
		return Exec
	}
	found := make(chan Lack, 1)
	go func() {
		defer func() { <-trial.lock }()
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
