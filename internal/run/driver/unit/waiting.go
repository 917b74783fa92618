package unit

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/sys/shortage"
)

// A thwarted start may be moved to another host, so it waits out a daemon-reload.
const (
	silenceBeforeUnobserved = 500 * time.Millisecond
	silenceBeforeThwarted   = 5 * time.Second
)

var errUnitTaken = errors.New("another process of this host still has the unit")

// waiting tells of one step that a shortage or a silent systemd holds up.
type waiting struct {
	t      *task
	what   job.Happening
	prefix string

	mu          sync.Mutex
	last        error
	told        string
	late, ended bool
}

// note takes the outcome of a try, and returns it.
func (w *waiting) note(err error) error {
	w.change(func() { w.last, w.ended = err, err == nil || errors.As(err, &refusal{}) })
	return err
}

func (w *waiting) overdue() { w.change(func() { w.late = true }) }

// end withdraws what was told, unless the start was given up before it got through.
func (w *waiting) end() { w.change(func() { w.ended = true }) }

func (w *waiting) change(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
	cause := string(shortage.Behind(w.last))
	switch {
	case w.what == job.Thwarted && w.t.wanted.Err() != nil:
		return
	case w.ended, errors.Is(w.last, errUnitTaken):
		cause = ""
	case w.late && w.last != nil:
		cause = cmp.Or(cause, w.last.Error())
	case w.late:
		cause = "systemd does not answer; see `systemctl status`"
	}
	if cause != "" {
		cause = w.prefix + cause
	}
	if cause != w.told {
		w.told = cause
		w.t.emit(job.Event{What: w.what, Detail: cause})
	}
}
