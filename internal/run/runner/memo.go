package runner

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/detector"
	"coppice/internal/sys/wait"
)

// memo is what the next monitor must know of a job, and might not find in the
// store: news is written here before it is told, and reaches the store later.
//
// It is kept as the target of a symbolic link, which is replaced at one stroke
// and takes no descriptor. It is not synced, since no job outlives the kernel.
// A job without a memo is judged by the store alone.
type memo struct {
	// Held says that nothing of the job has run.
	Held  bool `json:"held,omitzero"`
	Ready bool `json:"ready,omitzero"`
	// Named is the member that MAINPID has last named.
	Named detector.Identity `json:"named,omitzero"`
	// Period is the last WATCHDOG_USEC.
	Period *time.Duration `json:"period_ns,omitzero"`
	// ExtendedTo is the end of the last EXTEND_TIMEOUT_USEC, on package clock.
	ExtendedTo time.Duration `json:"extended_to_ns,omitzero"`
}

// memoLink keeps one job's memo.
type memoLink struct {
	mu     sync.Mutex
	newest memo
	// waiting is closed by the write that has yet to begin, if there is one.
	waiting chan struct{}
	// slow says that the last write has not returned in time.
	slow chan struct{}
}

func (r *Runner) memoPath(marker string) string { return filepath.Join(r.cfg.Dir, memoFolder, marker) }

// remember changes the memo, and returns once that is written. It waits for a disk
// that hangs only once and briefly: then the job matters more than its next monitor.
func (t *task) remember(change func(*memo)) {
	link := &t.memo
	link.mu.Lock()
	before := link.newest
	if change(&link.newest); link.newest == before || t.marker == "" {
		link.mu.Unlock()
		return
	}
	if link.waiting == nil {
		link.waiting = make(chan struct{})
		go t.writeNewestMemo()
	}
	written, hangs := link.waiting, link.slow != nil && !wait.IsClosed(link.slow)
	link.mu.Unlock()
	if hangs {
		return
	}
	select {
	case <-written:
	case <-time.After(time.Second):
		link.mu.Lock()
		link.slow = written
		link.mu.Unlock()
	}
}

func (t *task) writeNewestMemo() {
	link := &t.memo
	t.r.writingMemo.Lock()
	defer t.r.writingMemo.Unlock()
	link.mu.Lock()
	newest, written := link.newest, link.waiting
	link.waiting = nil
	link.mu.Unlock()
	defer close(written)
	path := t.r.memoPath(t.marker)
	if err := writeMemo(path, newest); err != nil {
		_ = os.Remove(path) // none is better than a stale one
		t.log.Warn("what the job has just said is lost if the monitor dies now; repair the state folder", zap.Error(err))
	}
}

func writeMemo(path string, m memo) error {
	if m == (memo{}) {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	if os.Symlink(string(text), path) == nil {
		return nil
	}
	draft := path + ".new"
	_ = os.Remove(draft)                       // left by a monitor that died here
	_ = os.MkdirAll(filepath.Dir(path), 0o700) // if it is missing still, the link fails
	if err := os.Symlink(string(text), draft); err != nil {
		return err
	}
	return os.Rename(draft, path)
}

// recall reads the memo of an earlier monitor. One that cannot be read is empty.
func (t *task) recall() {
	text, _ := briefly(context.Background(), func() (string, error) { return os.Readlink(t.r.memoPath(t.marker)) })
	var found memo
	if json.Unmarshal([]byte(text), &found) == nil {
		t.memo.mu.Lock()
		defer t.memo.mu.Unlock()
		t.memo.newest = found
	}
}

func (t *task) remembered() memo {
	t.memo.mu.Lock()
	defer t.memo.mu.Unlock()
	return t.memo.newest
}

// dropStaleMemos removes those of jobs whose FIFO has been swept away.
func (r *Runner) dropStaleMemos() {
	memos, _ := os.ReadDir(filepath.Join(r.cfg.Dir, memoFolder)) // a stale one does no harm
	for _, entry := range memos {
		if _, err := os.Lstat(r.fifoPath(entry.Name())); errors.Is(err, fs.ErrNotExist) {
			_ = os.Remove(r.memoPath(entry.Name()))
		}
	}
}
