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

// execTimeout bounds the exec of a gate, which hangs if this binary's disk does.
const execTimeout = 10 * time.Second

// ErrDied says that a gate ended without a reply.
var ErrDied = errors.New("it ended before its command could start")

// Fork describes a gate to be started.
type Fork struct {
	// Label is shown in the process table.
	Label string
	// Env is the environment while the gate waits.
	Env []string
	// Output becomes stdout and stderr; nil discards them.
	Output *os.File
	// Cgroup, if set, is the open folder of the cgroup in which the gate starts.
	Cgroup *os.File
	// Stay makes the gate go on as this program instead of doing an exec; see Staying.
	Stay bool
}

// Gate is the parent's handle on a gate. The parent must reap PID.
type Gate struct {
	PID int
	// Pidfd keeps contain.ReapOrphans from reaping the child. The caller closes it.
	Pidfd  int
	socket *os.File
	stay   bool
}

// Start forks a gate in a session of its own.
func Start(f Fork) (*Gate, error) {
	ends, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	childEnd := os.NewFile(uintptr(ends[1]), "gate")
	defer childEnd.Close()
	ctx, cancel := context.WithTimeout(context.Background(), execTimeout)
	defer cancel()
	var child *spawn.Child
	if err = syscall.SetNonblock(ends[0], true); err == nil {
		// /proc/self/exe is the running version, even after an upgrade has replaced the file.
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
	return &Gate{PID: child.PID, Pidfd: child.Pidfd, socket: os.NewFile(uintptr(ends[0]), "gate"), stay: f.Stay}, nil
}

// Release sends the plan, and returns once the exec has succeeded. A gate
// that stays gets an empty plan. Close interrupts the wait.
func (g *Gate) Release(plan Plan) error {
	wire, err := plan.Encode()
	if err != nil {
		return err
	}
	if _, err := g.socket.Write(wire); err != nil {
		return ErrDied
	}
	if err := g.expect(replyProceeding); err != nil || g.stay {
		return err
	}
	// A successful exec closes the socket.
	if err := g.expect(replyProceeding); !errors.Is(err, ErrDied) {
		return err
	}
	return nil
}

// AwaitReady returns nil once a gate that stays has called Ready.
func (g *Gate) AwaitReady() error { return g.expect(replyReady) }

func (g *Gate) expect(want byte) error {
	const maxReason = 4096
	var reply [1]byte
	_, err := g.socket.Read(reply[:])
	switch {
	case errors.Is(err, os.ErrClosed):
		return err
	case err != nil:
		return ErrDied
	case reply[0] == want:
		return nil
	}
	reason, _ := io.ReadAll(io.LimitReader(g.socket, maxReason)) // a partial reason is better than none
	return errors.New(string(reason))
}

// Close makes a gate that still waits exit, and leaves any other alone.
func (g *Gate) Close() { _ = g.socket.Close() }

// IsGate reports whether a process is a gate of this user's that has done no exec.
//
// It does not use gopsutil, because importing that here would put its initialisation
// before every gate's: it reads /proc/stat twice, in 0.2 ms on two CPUs, and pulls in
// net and regexp. GODEBUG=inittrace=1 shows the order and the times.
func IsGate(pid int) bool {
	folder := "/proc/" + strconv.Itoa(pid)
	status, _ := os.ReadFile(folder + "/status") // a process that cannot be read is no gate
	if !strings.Contains(string(status), "\nUid:\t"+strconv.Itoa(os.Getuid())+"\t") {
		return false
	}
	argv, _ := os.ReadFile(folder + "/cmdline")
	return strings.HasPrefix(string(argv), argvName+"\x00")
}
