package launch

import (
	"context"
	"os"
	"sync/atomic"

	"go.uber.org/zap"

	"coppice/internal/run/gate"
	"coppice/internal/run/jobdir"
	"coppice/internal/run/output"
	"coppice/internal/run/retry"
	"coppice/internal/sys/shortage"
)

const maxTurns = 2 * MaxForks

// Forked is a gate that waits for its release, and the pipe of its output.
type Forked struct {
	*Child
	// Stream is nil if the output is lost.
	Stream *output.Stream
	// childEnd is this process's copy of the end that the gate writes to.
	childEnd *os.File
}

// HandOver lets the job's user open /dev/stdout, and closes this process's copy of that.
func (f Forked) HandOver(user *gate.Credentials) {
	if f.Stream != nil {
		shareWith(f.childEnd, user)
		f.childEnd.Close()
	}
}

// shareWith ignores a failure, since the gate's change of user will then fail too.
func shareWith(pipe *os.File, user *gate.Credentials) {
	if user != nil {
		_ = pipe.Chown(user.UID, user.GID)
	}
}

// Queue forks the gates of jobs, each with a FIFO for its output. A job waits for its
// turn before it opens anything, because each open descriptor slows every fork, and
// each call that waits for the disk holds a thread.
type Queue struct {
	forker *Forker
	folder jobdir.Folder
	// turns has a token for each job that is being forked, and waiting also counts those in line.
	turns   chan struct{}
	waiting atomic.Int32
	jobs    atomic.Int32
}

// NewQueue returns an empty queue.
func NewQueue(forker *Forker, dir jobdir.Folder) *Queue {
	return &Queue{forker: forker, folder: dir, turns: make(chan struct{}, maxTurns)}
}

// CountJobs changes the number of jobs that have a FIFO or are about to, which decides on the size of new ones.
func (q *Queue) CountJobs(change int32) { q.jobs.Add(change) }

// Crowded reports whether many starts wait for their turn.
func (q *Queue) Crowded() bool { return q.waiting.Load() > 2*maxTurns }

// Fork forks a gate whose output goes to a log.
func (q *Queue) Fork(ctx context.Context, marker string, fork gate.Fork, to func() *output.Log, log *zap.Logger) (f Forked, err error) {
	if err := ctx.Err(); err != nil {
		return f, err
	}
	q.waiting.Add(1)
	defer q.waiting.Add(-1)
	select {
	case q.turns <- struct{}{}:
		defer func() { <-q.turns }()
	case <-ctx.Done():
		return f, ctx.Err()
	}
	open := func() (Forked, error) { return q.openFIFO(marker, to(), log) }
	if f, err = retry.Interruptible(ctx, open, func(f Forked) { q.removeFIFO(marker, f) }); err != nil {
		return f, err
	}
	fork.Output = f.childEnd
	if f.Child, err = q.forker.Fork(ctx, marker, fork); err != nil {
		q.removeFIFO(marker, f)
	}
	return f, err
}

// Discard ends a gate that no job has taken.
func (q *Queue) Discard(f Forked) {
	q.forker.EndGate(f.Child)
	q.removeFIFO(f.Handle.Marker, f)
}

// openFIFO returns no stream on a full disk, since the job should run all the same.
func (q *Queue) openFIFO(marker string, to *output.Log, log *zap.Logger) (Forked, error) {
	stream, childEnd, err := output.Create(q.folder.FIFO(marker), to)
	if shortage.Behind(err) != "" {
		_ = os.Remove(q.folder.FIFO(marker)) // it may not have been made
		return Forked{}, err
	}
	if err != nil {
		log.Warn("the job's output will be lost; repair the state folder and restart the job", zap.Error(err))
		return Forked{}, nil
	}
	// A large pipe lets a job go on for longer while no monitor reads it. But an
	// ordinary user's pipes share 64 MiB, beyond which all new ones are tiny.
	const largePipes = 16
	if os.Geteuid() == 0 || q.jobs.Load() <= largePipes {
		stream.Grow(output.MaxPipe)
	}
	return Forked{Stream: stream, childEnd: childEnd}, nil
}

func (q *Queue) removeFIFO(marker string, f Forked) {
	if f.Stream != nil {
		f.Stream.Close()
		f.childEnd.Close()
		_ = os.Remove(q.folder.FIFO(marker)) // the job may have done so
	}
}
