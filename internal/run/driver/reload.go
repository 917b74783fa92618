package driver

import (
	"context"
	"errors"
	"syscall"
)

// Reloader is a Job that can be made to read its configuration again.
type Reloader interface {
	// Reload returns when the job has reloaded, or says why it has not, at the latest when
	// ctx ends. It is called beside the Job's orders, for a job that has been ready, and
	// not while another Reload of the job is under way. It asks the job once, and neither
	// stops nor starts it, even after a failure. An order to stop ends it.
	Reload(ctx context.Context) error
}

// Signaller is a Job that can be sent a signal.
type Signaller interface {
	// Signal sends one signal to the job's main process. It is called beside the Job's
	// orders. None of a job that is not released gets it.
	Signal(ctx context.Context, sig syscall.Signal) error
}

// ErrNotRunning says that a job had ended or was to stop, and so was asked nothing.
var ErrNotRunning = errors.New("it is not running")

// Unsupported says that a job has no means to reload or to take a signal, with the remedy.
type Unsupported string

func (u Unsupported) Error() string { return string(u) }
