package revive

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"go.uber.org/zap"

	"coppice/detector"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

// recordVersion grows with any change that an earlier release would misread.
const recordVersion = 1

var errNewer = errors.New("a later release wrote it; upgrade and restart this monitor")

// record is the file by which a running daemon asks to be restarted if it dies.
type record struct {
	Version int
	Process detector.Identity
	Command Command
	// EmptiedToWithdraw says that the daemon empties the file before a deliberate
	// stop. So a record that is removed but not emptied was removed by accident, and
	// still counts for a Watch that has it open.
	EmptiedToWithdraw bool `json:",omitempty"`
}

func openRecord(files statedir.Files) (*os.File, error) {
	return os.OpenFile(files.Revival(), os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
}

// readRecord accepts only a record of this boot that our own user wrote, because
// its command will be run.
func readRecord(file *os.File) (r record, err error) {
	var stat syscall.Stat_t
	if err := syscall.Fstat(int(file.Fd()), &stat); err != nil {
		return r, err
	}
	if int(stat.Uid) != os.Geteuid() || stat.Mode&0o022 != 0 {
		return r, fmt.Errorf("%s is not this user's alone", file.Name())
	}
	// A field of another type is an error, but the others are still read.
	switch err = json.NewDecoder(io.NewSectionReader(file, 0, 1<<20)).Decode(&r); {
	case r.Version > recordVersion:
		err = fmt.Errorf("%s has version %d: %w", file.Name(), r.Version, errNewer)
	case err == nil && r.Process.Boot != detector.BootID():
		err = fmt.Errorf("%s is from an earlier boot", file.Name())
	}
	return r, err
}

// pollEvery is how often a missing record is looked for, and refreshAfter how often
// the record of a living daemon is read again.
const (
	pollEvery    = 500 * time.Millisecond
	refreshAfter = 3 * time.Second
)

// watcher follows one daemon's record.
type watcher struct {
	files statedir.Files
	// file is the last that was found under the record's name.
	file *os.File
}

// Watch restarts the daemon with these files whenever it dies without having
// withdrawn its Request, until ctx ends. It never gives up.
func Watch(ctx context.Context, files statedir.Files, log *zap.Logger) {
	w := &watcher{files: files}
	defer w.keepOpen(nil)
	for attempt, warned := 0, false; ctx.Err() == nil; {
		r, err := w.read()
		newer := errors.Is(err, errNewer)
		if newer && !warned {
			log.Warn("the decider will not be restarted if it dies", zap.Error(err))
		}
		if warned = newer; err != nil {
			wait.Sleep(ctx, pollEvery)
			continue
		}
		if !diesSoon(ctx, r.Process) {
			if r.Process.Age() > Steady {
				attempt = 0
			}
			continue
		}
		wait.Sleep(ctx, Pause(attempt))
		attempt++
		latest, err := w.read()
		if _, locked := statedir.Holder(files.Lock()); locked || err != nil || latest.Process != r.Process || ctx.Err() != nil {
			continue
		}
		log.Warn("the decider has died; starting it again", zap.Int("pid", r.Process.PID))
		if ended, err := r.Command.Start(); err != nil {
			log.Error("cannot start the decider", zap.Error(err))
		} else {
			w.awaitSuccessor(ctx, r, ended)
		}
	}
}

// read returns the current record, even if its file was removed by accident.
func (w *watcher) read() (record, error) {
	file, err := openRecord(w.files)
	if err == nil {
		w.keepOpen(file)
		return readRecord(file)
	}
	if w.file != nil {
		if r, readErr := readRecord(w.file); readErr == nil && r.EmptiedToWithdraw {
			return r, nil
		}
	}
	return record{}, err
}

func (w *watcher) keepOpen(file *os.File) {
	if w.file != nil {
		w.file.Close()
	}
	w.file = file
}

// awaitSuccessor returns when an attempt has ended, or has put its own record in place of old.
func (w *watcher) awaitSuccessor(ctx context.Context, old record, ended <-chan struct{}) {
	polls := backoff.Doubling{First: Pause(0), Max: pollEvery}
	for pause := polls.First; wait.Sleep(ctx, pause) && !wait.IsClosed(ended); pause = polls.Next(pause) {
		if latest, err := w.read(); err != nil || latest.Process != old.Process {
			return
		}
	}
}

// diesSoon waits up to refreshAfter for the process to end, and reports whether it has.
// It also reports false if it cannot tell, as when the host is out of descriptors.
func diesSoon(ctx context.Context, id detector.Identity) bool {
	ctx, cancel := context.WithTimeout(ctx, refreshAfter)
	defer cancel()
	process, err := detector.Open(id)
	if err == nil {
		defer process.Close()
		_, err = process.Wait(ctx) // how it ended is in its own log
	}
	if err == nil || errors.Is(err, detector.ErrGone) {
		return true
	}
	wait.Sleep(ctx, pollEvery)
	return false
}
