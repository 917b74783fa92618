package nshost

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"coppice/internal/testing/await"
)

// state is a thread's state letter in /proc.
type state byte

const (
	gone     state = 0
	running  state = 'R'
	sleeping state = 'S'
	stopped  state = 'T'
	zombie   state = 'Z'
)

// mayRun reports whether a thread in this state has yet to act on a SIGSTOP, and can.
func (s state) mayRun() bool { return s == running || s == sleeping }

func processState(statPath string) state {
	stat, _ := os.ReadFile(statPath)
	// The state follows the command's name, which may hold anything.
	if at := bytes.LastIndex(stat, []byte(") ")); at >= 0 && at+2 < len(stat) {
		return state(stat[at+2])
	}
	return gone
}

// threadStates returns the states of the threads of each process but init.
func threadStates() map[int][]state {
	paths, _ := filepath.Glob("/proc/[0-9]*/task/*/stat")
	states := map[int][]state{}
	for _, path := range paths {
		var pid int
		if _, err := fmt.Sscanf(path, "/proc/%d/", &pid); err == nil && pid != 1 {
			states[pid] = append(states[pid], processState(path))
		}
	}
	return states
}

// Pause stands in for the freezer on a host without cgroups.
func (in *hostInit) Pause(paused bool, _ noReply) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	if paused {
		return in.stopAll()
	}
	var err error
	for pid := range threadStates() {
		if !in.stopped[pid] {
			err = errors.Join(err, signalProcess(pid, syscall.SIGCONT))
		}
	}
	return err
}

func (in *hostInit) stopAll() error {
	in.stopped = map[int]bool{}
	for pid, states := range threadStates() {
		in.stopped[pid] = slices.Contains(states, stopped)
	}
	return await.Poll(func() error {
		still := true
		for pid, states := range threadStates() {
			if slices.ContainsFunc(states, state.mayRun) {
				still = false
			}
			if err := signalProcess(pid, syscall.SIGSTOP); err != nil {
				return await.Abort(err)
			}
		}
		return await.Check(still, "not all processes have stopped")
	})
}
