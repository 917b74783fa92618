package contain

import (
	"fmt"
	"os"
	ossignal "os/signal"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"coppice/detector"
)

// reapDelay lets those who wait for a child collect it first, which saves a scan.
const reapDelay = 100 * time.Millisecond

// reaper is shared, because being a subreaper is a property of the process.
var reaper struct {
	mu    sync.Mutex
	users int
	stop  chan struct{}
	done  chan struct{}
}

// ReapOrphans makes this process the parent of its orphaned descendants, and reaps
// them until release is called. It leaves alone any child of which this process
// holds a pidfd, since whoever opened that wants the exit status.
func ReapOrphans() (release func(), err error) {
	reaper.mu.Lock()
	defer reaper.mu.Unlock()
	if reaper.users == 0 {
		if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
			return nil, fmt.Errorf("become a subreaper: %w", err)
		}
		reaper.stop, reaper.done = make(chan struct{}), make(chan struct{})
		go reapUntil(reaper.stop, reaper.done)
	}
	reaper.users++
	return sync.OnceFunc(func() {
		reaper.mu.Lock()
		defer reaper.mu.Unlock()
		if reaper.users--; reaper.users == 0 {
			_ = unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0) // it could be set, so it can be cleared
			close(reaper.stop)
			<-reaper.done
		}
	}), nil
}

func reapUntil(stop <-chan struct{}, done chan<- struct{}) {
	defer close(done)
	ended := make(chan os.Signal, 1)
	ossignal.Notify(ended, unix.SIGCHLD)
	defer ossignal.Stop(ended)
	for {
		var again <-chan time.Time
		if reapOnce() {
			again = time.After(2 * time.Second)
		}
		select {
		case <-ended:
		case <-again:
		case <-stop:
			reapOnce()
			return
		}
		select {
		case <-time.After(reapDelay):
		case <-stop:
		}
	}
}

// reapOnce reaps the zombie children that nobody waits for. It reports whether to
// try again later: it has failed, or has left a zombie whose pidfd may yet be closed.
func reapOnce() (undecided bool) {
	var info unix.Siginfo
	if unix.Waitid(unix.P_ALL, 0, &info, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil) != nil || info.Signo == 0 {
		return false
	}
	table, err := scan()
	if err != nil {
		return true
	}
	awaited, err := awaitedPIDs()
	if err != nil {
		return true
	}
	for _, child := range table.children[os.Getpid()] {
		if !child.Zombie {
			continue
		}
		if awaited[child.PID] {
			undecided = true
		} else if p, err := detector.Open(child.Identity); err == nil {
			p.Reap()
			p.Close()
		}
	}
	return undecided
}

// awaitedPIDs returns the processes that this one has a pidfd of. Both spawn and
// os/exec get one with each fork, and keep it until the child is waited for.
// gopsutil lists descriptors, but does not tell which process a pidfd stands for.
func awaitedPIDs() (map[int]bool, error) {
	fds, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		return nil, err
	}
	awaited := map[int]bool{}
	for _, fd := range fds {
		if target, _ := os.Readlink("/proc/self/fd/" + fd.Name()); !strings.Contains(target, "pidfd") {
			continue
		}
		info, err := os.ReadFile("/proc/self/fdinfo/" + fd.Name())
		if err != nil && !os.IsNotExist(err) {
			return nil, err
		}
		_, rest, _ := strings.Cut(string(info), "\nPid:\t")
		number, _, _ := strings.Cut(rest, "\n")
		if pid, err := strconv.Atoi(number); err == nil {
			awaited[pid] = true
		}
	}
	return awaited, nil
}
