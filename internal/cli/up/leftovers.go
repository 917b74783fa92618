package up

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"coppice/detector"
	"coppice/internal/sys/statedir"
)

// stopWait is how long a daemon has to end after SIGTERM. It is longer than the
// daemon's own wait for its disk.
const stopWait = 5 * time.Second

// holders are processes that hold locks in the state folder, and are not our children.
type holders []*detector.Process

// holderOf returns the process that holds a daemon's lock, or nil. It checks the
// lock again after opening the process, in case the holder ended in between and
// another process got its pid.
func holderOf(files statedir.Files) (process *detector.Process, pid int) {
	pid, held := statedir.Holder(files.Lock())
	if !held {
		return nil, 0
	}
	if id, err := detector.Identify(pid); err == nil {
		process, _ = detector.Open(id) // it may have ended
	}
	if again, held := statedir.Holder(files.Lock()); !held || again != pid {
		if process != nil {
			process.Close()
		}
		return nil, 0
	}
	return process, pid
}

// findLeftovers returns the daemons that an earlier `coppice up` left running. A
// daemon that was started by hand is an error.
func findLeftovers(dir string) (found holders, err error) {
	for _, kind := range []statedir.Daemon{statedir.Monitor, statedir.Decider} {
		for _, files := range daemonsWith(dir, kind, statedir.Files.Lock) {
			process, pid := holderOf(files)
			if process == nil {
				continue
			}
			found = append(found, process)
			if args := commandLine(pid); len(args) > 0 && !slices.Contains(args, localFlag) {
				found.close()
				return nil, fmt.Errorf("%s (process %d) was started by hand in the state folder %s; stop it, or give another --state DIR",
					filepath.Base(string(files)), pid, dir)
			}
		}
	}
	return found, nil
}

// commandLine is empty for a process that is ending.
func commandLine(pid int) []string {
	data, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	return strings.FieldsFunc(string(data), func(r rune) bool { return r == 0 })
}

func findGuards(dir string) (found holders) {
	for _, files := range daemonsWith(dir, statedir.Guard, statedir.Files.Lock) {
		if process, _ := holderOf(files); process != nil {
			found = append(found, process)
		}
	}
	return found
}

func anyGuard(dir string) bool {
	guards := findGuards(dir)
	guards.close()
	return len(guards) > 0
}

// end sends SIGTERM and then SIGKILL, and after each waits up to stopWait for all to
// end.
func (h holders) end() {
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		ctx, cancel := context.WithTimeout(context.Background(), stopWait)
		for _, process := range h {
			// These fail only for a process that has ended.
			_ = process.Signal(signal)
			_ = process.Signal(syscall.SIGCONT)
		}
		for _, process := range h {
			if !process.Ended() {
				_, _ = process.Wait(ctx)
			}
		}
		cancel()
	}
}

func (h holders) close() {
	for _, process := range h {
		process.Close()
	}
}
