package gate

import (
	"context"
	"errors"
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"coppice/internal/sys/spawn"
)

// execPatience bounds the exec of a gate, which hangs with the disk under this binary.
const execPatience = 10 * time.Second

// ErrDied says that a gate ended without a word.
var ErrDied = errors.New("it ended before its command could start")

// Fork describes a gate to be started.
type Fork struct {
	// Label is shown in the process table.
	Label string
	// Env is the environment while the gate is held.
	Env []string
	// Output becomes stdout and stderr; nil discards them.
	Output *os.File
	// Cgroup, if set, is the open folder of the cgroup to be born in.
	Cgroup *os.File
	// Stay makes the gate go on as this program instead of doing an exec; see Staying.
	Stay bool
}

// Gate is the parent's end of a held gate. The parent must reap PID.
type Gate struct {
	PID int
	// Pidfd marks the child as one that somebody waits for. The caller closes it.
	Pidfd int
	line  *os.File
	stay  bool
}

// Start forks a gate in a session of its own.
func Start(f Fork) (*Gate, error) {
	ends, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	childEnd := os.NewFile(uintptr(ends[1]), "gate")
	defer childEnd.Close()
	ctx, cancel := context.WithTimeout(context.Background(), execPatience)
	defer cancel()
	var child *spawn.Child
	if err = syscall.SetNonblock(ends[0], true); err == nil {
		// This is our own release, even after an upgrade has replaced the file.
		child, err = spawn.Program{
			Path: "/proc/self/exe", Args: []string{argvName, f.Label}, Dir: "/",
			Env:     append([]string{"GOMAXPROCS=1"}, f.Env...),
			Files:   []*os.File{nil, f.Output, f.Output, childEnd},
			Session: true, Cgroup: f.Cgroup,
		}.Start(ctx)
	}
	if err != nil {
		syscall.Close(ends[0])
		return nil, err
	}
	return &Gate{PID: child.PID, Pidfd: child.Pidfd, line: os.NewFile(uintptr(ends[0]), "gate"), stay: f.Stay}, nil
}

// Release lets the gate go, and returns once its exec has succeeded. A gate
// that stays gets an empty plan. Close interrupts the wait.
func (g *Gate) Release(plan Plan) error {
	wire, err := plan.Encode()
	if err != nil {
		return err
	}
	if _, err := g.line.Write(wire); err != nil {
		return ErrDied
	}
	if err := g.expect(saysGoing); err != nil || g.stay {
		return err
	}
	// A successful exec closes the line.
	if err := g.expect(saysGoing); !errors.Is(err, ErrDied) {
		return err
	}
	return nil
}

// AwaitReady returns nil once a gate that stays has called Ready.
func (g *Gate) AwaitReady() error { return g.expect(saysReady) }

func (g *Gate) expect(word byte) error {
	const maxReason = 4096
	var said [1]byte
	_, err := g.line.Read(said[:])
	switch {
	case errors.Is(err, os.ErrClosed):
		return err
	case err != nil:
		return ErrDied
	case said[0] == word:
		return nil
	}
	reason, _ := io.ReadAll(io.LimitReader(g.line, maxReason)) // a part is better than none
	return errors.New(string(reason))
}

// Close makes a gate that is still held exit, and leaves any other alone.
func (g *Gate) Close() { _ = g.line.Close() }

// IsGate reports whether a process is a gate of this user's that has done no exec.
func IsGate(pid int) bool {
	folder := "/proc/" + strconv.Itoa(pid)
	status, _ := os.ReadFile(folder + "/status") // what cannot be read is none
	if !strings.Contains(string(status), "\nUid:\t"+strconv.Itoa(os.Getuid())+"\t") {
		return false
	}
	argv, _ := os.ReadFile(folder + "/cmdline")
	return strings.HasPrefix(string(argv), argvName+"\x00")
}
