package output

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
)

const (
	// A stream stops reading when its log is highWater bytes behind, so that a burst
	// is not dropped while the disk is healthy. But a slow disk must not slow the
	// job. So after a pause that has lasted maxPause, there is none for noPauseFor.
	highWater  = 256 << 10
	maxPause   = 500 * time.Millisecond
	noPauseFor = 30 * time.Second

	// Beyond these, output is dropped.
	maxBacklog      = highWater + 2*MaxPipe
	maxTotalBacklog = 64 << 20

	// writers bounds the threads and descriptors that a hung disk can occupy.
	writers = 8
)

// Logs writes log files in the background.
type Logs struct {
	logger  *zap.Logger
	slots   chan struct{}
	backlog atomic.Int64

	mu   sync.Mutex
	logs map[string]*Log
}

// NewLogs returns a set of logs that reports its troubles to logger.
func NewLogs(logger *zap.Logger) *Logs {
	return &Logs{logger: logger, slots: make(chan struct{}, writers), logs: map[string]*Log{}}
}

// At returns the log with the target's path. Successive jobs share it, so that
// their output stays in order; the latest target sets its bounds.
func (ls *Logs) At(to Target) *Log {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.logs[to.Path] == nil {
		ls.logs[to.Path] = &Log{set: ls}
	}
	ls.logs[to.Path].target.Store(&to)
	return ls.logs[to.Path]
}

// Flush waits until all output is written or dropped, or until ctx ends.
func (ls *Logs) Flush(ctx context.Context) {
	for ls.backlog.Load() > 0 && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
}

// Log is one rotated file. While idle it holds no descriptor, buffer or goroutine.
type Log struct {
	set    *Logs
	target atomic.Pointer[Target]

	mu      sync.Mutex
	pending []byte
	// overflow counts the bytes dropped after those pending.
	overflow int
	writing  bool
	// taken is closed when the writer takes what is pending.
	taken chan struct{}
	// gaveUp is when a pause last reached maxPause.
	gaveUp time.Time

	// lost counts dropped bytes that the file does not mention yet. Only the writer uses it.
	lost int
}

// add queues data, or counts it as dropped. It never waits for the disk.
func (l *Log) add(data []byte) {
	if to := l.target.Load(); to.Echo != nil {
		to.Echo.add(to.Name, data)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.overflow > 0 || len(l.pending)+len(data) > maxBacklog || l.set.backlog.Load() > maxTotalBacklog {
		l.overflow += len(data)
	} else {
		l.pending = append(l.pending, data...)
		l.set.backlog.Add(int64(len(data)))
	}
	if !l.writing {
		l.writing = true
		go func() {
			for l.writeBatch() {
			}
		}()
	}
}

// awaitRoom pauses the calling stream while the log is far behind; see highWater.
func (l *Log) awaitRoom() {
	l.mu.Lock()
	if len(l.pending) < highWater || time.Since(l.gaveUp) < noPauseFor {
		l.mu.Unlock()
		return
	}
	if l.taken == nil {
		l.taken = make(chan struct{})
	}
	taken := l.taken
	l.mu.Unlock()
	select {
	case <-taken:
	case <-time.After(maxPause):
		l.mu.Lock()
		l.gaveUp = time.Now()
		l.mu.Unlock()
	}
}

func (l *Log) take() (batch []byte, overflow int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	batch, overflow = l.pending, l.overflow
	l.pending, l.overflow = nil, 0
	l.writing = len(batch)+overflow > 0
	if l.taken != nil {
		close(l.taken)
		l.taken = nil
	}
	return batch, overflow
}

// writeBatch returns false when there was nothing left to write.
func (l *Log) writeBatch() bool {
	l.set.slots <- struct{}{}
	defer func() { <-l.set.slots }()
	batch, overflow := l.take()
	if len(batch)+overflow == 0 {
		return false
	}
	defer l.set.backlog.Add(-int64(len(batch)))
	warned := l.lost > 0
	err := l.writeLossNote()
	if err == nil {
		err = l.append(batch)
	}
	if err != nil {
		l.lost += len(batch)
		if !warned {
			l.set.logger.Warn("dropping output that cannot be written; free space, or correct `log`", zap.Error(err))
		}
	}
	l.lost += overflow
	if err == nil {
		_ = l.writeLossNote() // the next batch tries again
	}
	return true
}

// writeLossNote tells the reader of the log how much was dropped at this place.
func (l *Log) writeLossNote() error {
	if l.lost == 0 {
		return nil
	}
	err := l.append(fmt.Appendf(nil, "\ncoppice: dropped %d bytes of output, because the disk was slow or full\n", l.lost))
	if err == nil {
		l.lost = 0
	}
	return err
}

func (l *Log) append(data []byte) error { return l.target.Load().append(data) }
