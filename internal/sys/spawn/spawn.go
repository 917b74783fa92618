// Package spawn is how a daemon starts a program. Use it in place of os/exec.
//
// No child can freeze its parent. Go's own way is a vfork: the calling thread
// stands still until the child has done its exec, and the next garbage collection
// makes all other threads wait for that one. So a program on a disk that hangs
// would freeze the daemon. This package makes a full fork, after which the parent
// depends on nothing that the child does, and it waits for children without
// occupying a thread.
//
// Everything in the daemons that forks calls it:
//
//   - [Program.Run] runs a helper program (a fence agent, an alert command, getent,
//     journalctl) to its end, and kills its process group at a time limit.
//   - [Program.Start] starts a child that is to live on: a daemon or a gate.
//   - [TryFork] finds out whether a fork is possible.
//
// Every gate initialises this package, so keep its imports few.
package spawn

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"sync"
	"syscall"
	"time"
)

// Program describes a process to be started.
type Program struct {
	// Path is the file to run. It is not looked up in PATH.
	Path string
	// Args begins with the program's name.
	Args []string
	// Env is nil for the environment of this process.
	Env []string
	// Dir is empty for the folder of this process.
	Dir string
	// Files become descriptors 0, 1, 2 and so on. Nil stands for /dev/null, as does
	// a missing one of the first three. The child gets no others.
	Files []*os.File
	// Session makes the child lead a new session, and Group has it join that
	// process group. With neither, it leads a new group.
	Session bool
	Group   int
	// Cgroup, if set, is the open folder of the cgroup in which the child starts.
	Cgroup *os.File
}

// ErrHangs says that a child did not get as far as running its program in time.
var ErrHangs = errors.New("its exec hangs; look for a disk or mount that does not answer, or a lease on the file")

// Start returns once the program runs. If ctx ends before that, it kills the
// child. The caller must Wait for a child that it gets, or take it over with Pidfd.
func (p Program) Start(ctx context.Context) (*Child, error) {
	child, err := p.start(ctx)
	if err != nil {
		return nil, &os.PathError{Op: "start", Path: p.Path, Err: err}
	}
	return child, nil
}

func (p Program) start(ctx context.Context) (*Child, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if abandoned.add(p.Path, 0) >= maxAbandoned {
		return nil, ErrHangs
	}
	report, childEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer report.Close()
	child, err := p.fork(childEnd)
	childEnd.Close()
	if err != nil {
		return nil, err
	}
	if err := awaitExec(ctx, report); err != nil {
		child.abandon(p.Path)
		return nil, err
	}
	return child, nil
}

func (p Program) fork(report *os.File) (*Child, error) {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer null.Close()
	files := make([]*os.File, max(3, len(p.Files)))
	copy(files, p.Files)
	for i, file := range files {
		if file == nil {
			files[i] = null
		}
	}
	s, err := newScript(p, files, report)
	if err != nil {
		return nil, err
	}
	return s.fork(p.Cgroup)
}

// awaitExec learns the outcome of the exec from the report pipe. A successful exec
// closes the pipe, and a child that fails writes its errno there.
func awaitExec(ctx context.Context, report *os.File) error {
	defer context.AfterFunc(ctx, func() { _ = report.SetReadDeadline(time.Unix(1, 0)) })() // it may be closed by then
	var errno [4]byte
	switch _, err := io.ReadFull(report, errno[:]); {
	case err == nil:
		return syscall.Errno(binary.NativeEndian.Uint32(errno[:]))
	case errors.Is(err, io.EOF):
		return nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return ErrHangs
	case ctx.Err() != nil:
		return ctx.Err()
	default:
		return err
	}
}

// maxAbandoned bounds the children of one program whose exec hangs so badly that not
// even SIGKILL ends them. Each retry would otherwise use up one of the host's tasks.
const maxAbandoned = 32

// abandoned counts, by program, the children that were killed and are still there.
var abandoned countByPath

type countByPath struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *countByPath) add(path string, change int) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	count := t.counts[path] + change
	if t.counts[path] = count; count == 0 {
		delete(t.counts, path)
	}
	return count
}
