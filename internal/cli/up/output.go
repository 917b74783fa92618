package up

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"strings"
	"time"

	"coppice/apptree"
	"coppice/internal/run/jobdir"
	"coppice/internal/sys/statedir"
)

const (
	logSuffix = ".log"
	maxLine   = 16 << 10
	// lineWait is how long the start of a line waits for its end.
	lineWait = 200 * time.Millisecond
	// drainWait bounds how long the end of the run shows what is left.
	drainWait = time.Second
)

// follower shows what the monitors add to their processes' log files.
type follower struct {
	screen *screen
	// folders maps each folder of logs to its host.
	folders map[string]apptree.HostName
	logs    map[string]*tail
	// dirty holds the logs that may have unread output. unfinished holds those whose
	// last line has no newline yet, with the time at which it is shown anyway.
	dirty      map[string]bool
	unfinished map[string]time.Time
	stopping   chan struct{}
	task       task
}

// followOutput shows what is written from now on.
func followOutput(dir string, hosts []apptree.HostName, screen *screen) (*follower, error) {
	f := &follower{
		screen: screen, folders: map[string]apptree.HostName{}, logs: map[string]*tail{},
		dirty: map[string]bool{}, unfinished: map[string]time.Time{}, stopping: make(chan struct{}),
	}
	for _, host := range hosts {
		mender := jobdir.Mender{Folder: jobdir.Folder(statedir.FilesOf(dir, statedir.Monitor, host).Folder())}
		if _, err := mender.Mend(); err != nil {
			return nil, err
		}
		f.folders[mender.Folder.Logs()] = host
	}
	w := watch(f.folders)
	for _, path := range f.list() {
		f.logs[path] = tailFromEnd(path)
	}
	f.task = start(func(ctx context.Context) {
		defer w.close()
		f.run(ctx, w)
	})
	return f, nil
}

// finish shows what is left, unless the terminal is too slow for that.
func (f *follower) finish() {
	close(f.stopping)
	defer time.AfterFunc(drainWait, f.task.cancel).Stop()
	<-f.task.done
}

func (f *follower) list() (paths []string) {
	for folder := range f.folders {
		entries, _ := os.ReadDir(folder) // without the folder there is no output
		for _, entry := range entries {
			if strings.HasSuffix(entry.Name(), logSuffix) {
				paths = append(paths, filepath.Join(folder, entry.Name()))
			}
		}
	}
	return paths
}

func (f *follower) run(ctx context.Context, w *watcher) {
	// A closed channel is always ready, so the loop does not wait while a log is
	// dirty.
	always := make(chan time.Time)
	close(always)
	for ctx.Err() == nil {
		var due <-chan time.Time
		if len(f.dirty) > 0 {
			due = always
		} else if len(f.unfinished) > 0 {
			due = time.After(lineWait)
		}
		select {
		case paths := <-w.changes:
			f.markDirty(paths)
		case <-due:
		case <-f.stopping:
			for f.markDirty(nil); len(f.dirty) > 0 && ctx.Err() == nil; {
				f.read(ctx)
			}
			f.finishLines(ctx, time.Now().Add(lineWait))
			return
		}
		f.read(ctx)
		f.finishLines(ctx, time.Now())
	}
}

// markDirty takes nil to mean that any log may have changed.
func (f *follower) markDirty(paths []string) {
	if paths == nil {
		paths = f.list()
	}
	for _, path := range paths {
		if strings.HasSuffix(path, logSuffix) {
			f.dirty[path] = true
		}
	}
}

// read takes one piece of each log, so that a flood in one hides no other.
func (f *follower) read(ctx context.Context) {
	for path := range f.dirty {
		if f.logs[path] == nil {
			f.logs[path] = &tail{path: path}
		}
		t := f.logs[path]
		piece := t.next()
		if len(piece) == 0 {
			delete(f.dirty, path)
			continue
		}
		rest := append(t.partial, piece...)
		for {
			line, after, whole := bytes.Cut(rest, []byte("\n"))
			if len(line) > maxLine {
				line, after = rest[:maxLine], rest[maxLine:]
			} else if !whole {
				break
			}
			f.show(ctx, path, line)
			rest = after
		}
		t.partial = bytes.Clone(rest)
		if delete(f.unfinished, path); len(rest) > 0 {
			f.unfinished[path] = time.Now().Add(lineWait)
		}
	}
}

func (f *follower) finishLines(ctx context.Context, now time.Time) {
	for path, due := range f.unfinished {
		if !due.After(now) && !f.dirty[path] {
			f.show(ctx, path, f.logs[path].partial)
			f.logs[path].partial = nil
			delete(f.unfinished, path)
		}
	}
}

func (f *follower) show(ctx context.Context, path string, line []byte) {
	name := apptree.Name(strings.TrimSuffix(filepath.Base(path), logSuffix))
	// It fails only at the end of the run, and the log file has the line.
	_ = f.screen.put(ctx, Line{Output: &Output{time.Now().UTC(), name, f.folders[filepath.Dir(path)], string(line)}})
}
