// Package pidfile finds the daemon that a forking command has left behind.
//
// A pidfile is believed only if this start wrote it and it names a living process of
// the job, so a stale file never makes Coppice watch or signal a stranger. The driver
// of commands calls it.
package pidfile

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
	"coppice/internal/run/filestamp"
	"coppice/internal/run/retry"
	"coppice/internal/run/unobserved"
	"coppice/internal/sys/shortage"
)

const following unobserved.Problem = "its pidfile cannot be followed"

// File is the pidfile of one job.
type File struct {
	Path string
	// Fresh tells whether a version of the file was written by this start.
	Fresh filestamp.Fresh
	// Member returns the job's living process with that pid, or zero.
	Member func(pid int) (detector.Identity, error)
	// Empty reports whether the job is sure to have no process left.
	Empty      func() bool
	Unobserved *unobserved.Causes
}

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

// read returns the member that the pidfile names.
func (f *File) read() (detector.Identity, error) {
	path := f.Path
	pid, err := readPID(path)
	if err == nil && !f.Fresh(filestamp.Of(path)) {
		// By chance it could name a member that is not the daemon.
		err = errors.New("was not written by this start")
	}
	if err == nil {
		if id, err := f.Member(pid); err != nil || id.PID != 0 {
			return id, err
		}
		err = errors.New("names no running process that its command started")
	}
	return detector.Identity{}, fmt.Errorf("its pidfile %s %w", path, err)
}

// Daemon returns the member that the file names now, or zero.
func (f *File) Daemon(ctx context.Context) detector.Identity {
	id, _ := unobserved.Outlast(ctx, f.Unobserved, following, func() (detector.Identity, error) { return retry.Briefly(ctx, f.read) })
	return id
}

// Await polls until the file names a member. It gives up when the job has no process
// left, or ctx ends. After some seconds it calls say with what is wrong with the file,
// and with "" once that is over.
func (f *File) Await(ctx context.Context, say func(ctx context.Context, problem string)) (id detector.Identity, err error) {
	const late = 5 * time.Second
	err = fmt.Errorf("its pidfile %s could not be read in time", f.Path)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	began, said := time.Now(), false
	retry.Poll(ctx, time.Millisecond, func() bool {
		empty := f.Empty()
		found, cause := retry.Interruptible(ctx, f.read, nil)
		if ctx.Err() != nil {
			return true
		}
		lack := shortage.Behind(cause)
		f.Unobserved.Set(ctx, following, string(lack))
		switch id, err = found, cause; {
		case err != nil && empty:
			err = fmt.Errorf("no daemon is running, and %w", err)
		case err != nil && lack == "" && !said && time.Since(began) > late:
			said = true
			say(ctx, err.Error())
		}
		return err == nil || empty
	})
	if said && err == nil {
		say(ctx, "")
	}
	return id, err
}

// Remove deletes the file if it still names a daemon that has died. The next start
// might otherwise take the zombie, or a stranger with that pid, for a running copy.
func Remove(ctx context.Context, path string, dead int) {
	_, _ = retry.Briefly(ctx, func() (bool, error) { // Coppice itself never believes a stale file
		pid, err := readPID(path)
		if err == nil && pid == dead {
			err = os.Remove(path)
		}
		return true, err
	})
}
