package up

import (
	"bytes"
	"context"
	"encoding/binary"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

// pollEvery applies when the user has run out of inotify instances or watches,
// or once a watched folder has been replaced.
const pollEvery = 250 * time.Millisecond

// watcher reports which files in some folders have changed. A nil list means that
// any may have.
type watcher struct {
	changes chan []string
	task    task
}

func watch(folders map[string]apptree.HostName) *watcher {
	w := &watcher{changes: make(chan []string)}
	stamps := map[string]statedir.Stamp{}
	for folder := range folders {
		stamps[folder] = statedir.StampOf(folder)
	}
	inotify, watched, err := openInotify(folders)
	w.task = start(func(ctx context.Context) {
		if err == nil {
			defer context.AfterFunc(ctx, func() { inotify.Close() })()
			// Inotify says nothing when a folder further up is renamed.
			defer start(func(ctx context.Context) {
				for wait.Sleep(ctx, mendEvery) && stillThere(stamps) {
				}
				inotify.Close()
			}).stop()
			buffer := make([]byte, 64<<10)
			for n, err := inotify.Read(buffer); err == nil; n, err = inotify.Read(buffer) {
				paths, removed := changedPaths(buffer[:n], watched)
				if w.send(ctx, paths); removed {
					break
				}
			}
		}
		for wait.Sleep(ctx, pollEvery) {
			w.send(ctx, nil)
		}
	})
	return w
}

func stillThere(folders map[string]statedir.Stamp) bool {
	for folder, stamp := range folders {
		if !stamp.SameFile(statedir.StampOf(folder)) {
			return false
		}
	}
	return true
}

func (w *watcher) send(ctx context.Context, paths []string) {
	select {
	case w.changes <- paths:
	case <-ctx.Done():
	}
}

func (w *watcher) close() { w.task.stop() }

func openInotify(folders map[string]apptree.HostName) (*os.File, map[uint32]string, error) {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return nil, nil, err
	}
	watched := map[uint32]string{}
	for folder := range folders {
		id, err := unix.InotifyAddWatch(fd, folder, unix.IN_MODIFY)
		if err != nil {
			unix.Close(fd)
			return nil, nil, err
		}
		watched[uint32(id)] = folder
	}
	return os.NewFile(uintptr(fd), "inotify"), watched, nil
}

// changedPaths reads records of struct inotify_event, each followed by a name.
// It also reports whether a folder has been removed.
func changedPaths(records []byte, watched map[uint32]string) (paths []string, removed bool) {
	for len(records) >= unix.SizeofInotifyEvent {
		id, mask := binary.NativeEndian.Uint32(records), binary.NativeEndian.Uint32(records[4:])
		end := unix.SizeofInotifyEvent + binary.NativeEndian.Uint32(records[12:])
		if mask&(unix.IN_Q_OVERFLOW|unix.IN_IGNORED) != 0 {
			return nil, mask&unix.IN_IGNORED != 0
		}
		paths = append(paths, filepath.Join(watched[id], string(bytes.TrimRight(records[unix.SizeofInotifyEvent:end], "\x00"))))
		records = records[end:]
	}
	return paths, false
}
