package unit

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/sys/shortage"
)

// These say how long systemd may be silent before that is reported. A start that is
// reported as StartBlocked may be moved to another host, so it allows for a daemon-reload.
const (
	silenceBeforeUnobserved = 500 * time.Millisecond
	silenceBeforeBlocked    = 5 * time.Second
)

var errUnitTaken = errors.New("another process of this host still has the unit")

// delay tells the monitor why one step is held up, by a shortage or a silent systemd, and
// withdraws that when the step is over. It is safe for concurrent use.
type delay struct {
	emit func(job.Event)
	// wanted ends when the job is to stop.
	wanted context.Context
	what   job.Happening
	prefix string

	mu          sync.Mutex
	last        error
	told        string
	late, ended bool
}

// note takes the outcome of a try, and returns it.
func (d *delay) note(err error) error {
	d.change(func() { d.last, d.ended = err, err == nil || errors.As(err, &refusal{}) })
	return err
}

func (d *delay) overdue() { d.change(func() { d.late = true }) }

// end withdraws what was told, unless the start was given up before it got through.
func (d *delay) end() { d.change(func() { d.ended = true }) }

func (d *delay) change(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
	cause := string(shortage.Behind(d.last))
	switch {
	case d.what == job.StartBlocked && d.wanted.Err() != nil:
		return
	case d.ended, errors.Is(d.last, errUnitTaken):
		cause = ""
	case d.late && d.last != nil:
		cause = cmp.Or(cause, d.last.Error())
	case d.late:
		cause = "systemd does not answer; see `systemctl status`"
	}
	if cause != "" {
		cause = d.prefix + cause
	}
	if cause != d.told {
		d.told = cause
		d.emit(job.Event{What: d.what, Detail: cause})
	}
}
