package runner

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

func (t *task) pidfile() string { return within(t.r.dirOf(t.spec), t.spec.Pidfile) }

// readPID reads the first line, as PostgreSQL puts more after it. Its errors
// quote nothing: the job's user may have linked the file to any other.
func readPID(path string) (int, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, errors.New("does not exist")
	}
	if err != nil {
		return 0, fmt.Errorf("cannot be read (%w)", errors.Unwrap(err))
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return 0, errors.New("is not a plain file")
	}
	var buf [64]byte
	n, _ := file.Read(buf[:]) // what cannot be read holds no pid
	line, _, _ := strings.Cut(strings.TrimSpace(string(buf[:n])), "\n")
	pid, err := strconv.ParseInt(strings.TrimSpace(line), 10, 32)
	if err != nil || pid <= 0 {
		return 0, errors.New("does not hold one pid")
	}
	return int(pid), nil
}

// daemon returns the member that the pidfile names.
func (t *task) daemon() (detector.Identity, error) {
	path := t.pidfile()
	pid, err := readPID(path)
	if err == nil && !t.freshPidfile(stampOf(path)) {
		// By chance it could name a member that is not the daemon.
		err = errors.New("was not written by this start")
	}
	if err == nil {
		if id, err := t.member(pid); err != nil || id.PID != 0 {
			return id, err
		}
		err = errors.New("names no running process that its command started")
	}
	return detector.Identity{}, fmt.Errorf("its pidfile %s %w", path, err)
}

// daemonNow returns the member that the pidfile names, or zero.
func (t *task) daemonNow() detector.Identity {
	id, _ := outlast(t.stopping, t, byPidfile, func() (detector.Identity, error) { return briefly(t.stopping, t.daemon) })
	return id
}

// awaitDaemon waits for the command to exit and for the daemon to be named, and
// makes that the main process. It returns false if there will be none.
func (t *task) awaitDaemon() (ending, bool) {
	if t.main != nil {
		var exit detector.Exit
		t.attend(func() { exit = t.awaitExit() })
		if exit.Known && !exit.OK() || t.stopping.Err() != nil {
			detail := exit.String() + " after " + roughly(time.Since(t.began))
			if t.stopping.Err() != nil {
				detail += ", before its command had exited, as one with a pidfile must"
			}
			return ending{detail: detail + t.evidence()}, false
		}
	}
	for {
		var id detector.Identity
		var err error
		t.attend(func() { id, err = t.pollPidfile() })
		if err != nil {
			return ending{detail: "could not start: " + err.Error() + "; let `pidfile` name the file that the daemon writes" + t.evidence()}, false
		}
		if t.follow(id) {
			return ending{}, true
		}
		wait.Sleep(t.stopping, 10*time.Millisecond)
	}
}

// pollPidfile gives up when the job is empty or has to stop.
func (t *task) pollPidfile() (id detector.Identity, err error) {
	const late = 5 * time.Second
	err = fmt.Errorf("its pidfile %s could not be read in time", t.pidfile())
	ctx, cancel := context.WithCancel(t.stopping)
	defer cancel()
	began, said := time.Now(), false
	repeat(ctx, time.Millisecond, func() bool {
		empty := t.members.Empty()
		found, cause := interruptible(ctx, t.daemon, func(detector.Identity) {})
		if ctx.Err() != nil {
			return true
		}
		lack := shortage.Behind(cause)
		t.unobserved(ctx, byPidfile, string(lack))
		switch id, err = found, cause; {
		case err != nil && empty:
			err = fmt.Errorf("no daemon is running, and %w", err)
		case err != nil && lack == "" && !said && time.Since(began) > late:
			said = true
			t.tell(ctx, job.Event{What: job.Said, Detail: sentence(err.Error())})
		}
		return err == nil || empty
	})
	if said && err == nil {
		t.tell(ctx, job.Event{What: job.Said})
	}
	return id, err
}

// removePidfile clears up after a daemon that was killed. Its successor might
// otherwise take the zombie, or a stranger with that pid, for a running copy.
func (t *task) removePidfile() {
	if t.spec.Pidfile == "" || t.handle.Since == 0 || t.handle.Main.Boot != detector.BootID() {
		return
	}
	dead := t.handle.Main.PID
	_, _ = briefly(t.r.ctx, func() (bool, error) { // a stale file is never believed
		pid, err := readPID(t.pidfile())
		if err == nil && pid == dead {
			err = os.Remove(t.pidfile())
		}
		return true, err
	})
}
