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
	"coppice/internal/run/output"
	"coppice/internal/sys/statedir"
)

const (
	maxLine = output.MaxLine
	// lineWait is how long the start of a line waits for its end. A line for a log
	// collector waits for longer, since its halves would be of no use there.
	lineWait       = 200 * time.Millisecond
	streamLineWait = 5 * time.Second
)

// streams has the ending of each kind of log's name.
var streams = map[string]Stream{jobdir.LogSuffix: NoStream, jobdir.StdoutSuffix: Stdout, jobdir.StderrSuffix: Stderr}

func isLog(path string) bool {
	_, known := streams[filepath.Ext(path)]
	return known
}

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

// finish shows what is left, for as long as that is being read.
func (f *follower) finish() {
	close(f.stopping)
	f.screen.await(f.task.done)
	f.task.stop()
}

func (f *follower) list() (paths []string) {
	for folder := range f.folders {
		entries, _ := os.ReadDir(folder) // without the folder there is no output
		for _, entry := range entries {
			if isLog(entry.Name()) {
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
			f.finishLines(ctx, time.Now().Add(streamLineWait))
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
		if isLog(path) {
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
		if t.skipped {
			t.skipped, t.partial = false, nil
			f.screen.note("some output of %s is left out, because it came faster than it was read here; raise its log's max_size", nameOf(path))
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
			delete(f.unfinished, path)
			rest = after
		}
		t.partial = bytes.Clone(rest)
		f.awaitEnd(path, rest)
	}
}

// awaitEnd sets the time at which the start of a line is shown anyway. More output puts
// that off, unless the line is being redrawn, as a progress bar is for as long as it likes.
func (f *follower) awaitEnd(path string, start []byte) {
	switch _, waiting := f.unfinished[path]; {
	case len(start) == 0:
	case waiting && bytes.Contains(start, []byte("\r")):
	case streams[filepath.Ext(path)] == NoStream:
		f.unfinished[path] = time.Now().Add(lineWait)
	default:
		f.unfinished[path] = time.Now().Add(streamLineWait)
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
	shown := &Output{time.Now().UTC(), nameOf(path), f.folders[filepath.Dir(path)], string(line)}
	// It fails only at the end of the run, and the log file has the line.
	_ = f.screen.put(ctx, Line{Output: shown, Stream: streams[filepath.Ext(path)]})
}

func nameOf(log string) apptree.Name {
	return apptree.Name(strings.TrimSuffix(filepath.Base(log), filepath.Ext(log)))
}
