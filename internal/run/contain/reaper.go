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
		go reapUntil(reaper.stop, reaper.done, 2*time.Second, func() ([]int, bool) { return nil, true })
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

// Watchers returns the other processes that may want to know how an orphan has ended.
// complete is false while one of them has yet to open its pidfds.
type Watchers func() (pids []int, complete bool)

// ReapAsInit reaps the orphans of the pid namespace whose first process this is, until
// stop is called. Like ReapOrphans it leaves alone a child of which this process holds
// a pidfd, and also one of which a watcher does, or yet may: a zombie tells its exit
// status to others too, and a process that is reaped may tell nobody.
func ReapAsInit(watchers Watchers) (stop func()) {
	stopping, done := make(chan struct{}), make(chan struct{})
	go reapUntil(stopping, done, 500*time.Millisecond, watchers)
	return func() {
		close(stopping)
		<-done
	}
}

func reapUntil(stop <-chan struct{}, done chan<- struct{}, retry time.Duration, watchers Watchers) {
	defer close(done)
	ended := make(chan os.Signal, 1)
	ossignal.Notify(ended, unix.SIGCHLD)
	defer ossignal.Stop(ended)
	for {
		var again <-chan time.Time
		if reapOnce(watchers) {
			again = time.After(retry)
		}
		select {
		case <-ended:
		case <-again:
		case <-stop:
			reapOnce(watchers)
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
func reapOnce(watchers Watchers) (undecided bool) {
	var info unix.Siginfo
	if unix.Waitid(unix.P_ALL, 0, &info, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil) != nil || info.Signo == 0 {
		return false
	}
	table, err := scan()
	if err != nil {
		return true
	}
	awaited := map[int]bool{}
	if err := addAwaited(awaited, "self"); err != nil {
		return true
	}
	others, _ := watchers()
	for _, pid := range others {
		_ = addAwaited(awaited, strconv.Itoa(pid)) // one that cannot be read must not keep zombies for good
	}
	// Ask last, since a watcher that has just died seems to hold nothing.
	if _, complete := watchers(); !complete {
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

// addAwaited adds the processes that one in /proc has a pidfd of. Both spawn and
// os/exec get one with each fork, and keep it until the child is waited for.
// gopsutil lists descriptors, but does not tell which process a pidfd stands for.
func addAwaited(awaited map[int]bool, holder string) error {
	folder := "/proc/" + holder
	fds, err := os.ReadDir(folder + "/fd")
	if err != nil {
		return err
	}
	for _, fd := range fds {
		if target, _ := os.Readlink(folder + "/fd/" + fd.Name()); !strings.Contains(target, "pidfd") {
			continue
		}
		info, err := os.ReadFile(folder + "/fdinfo/" + fd.Name())
		if err != nil && !os.IsNotExist(err) {
			return err
		}
		_, rest, _ := strings.Cut(string(info), "\nPid:\t")
		number, _, _ := strings.Cut(rest, "\n")
		if pid, err := strconv.Atoi(number); err == nil {
			awaited[pid] = true
		}
	}
	return nil
}
