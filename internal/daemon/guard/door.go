package guard

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

// mendEvery is how soon a guard's lock and socket are back after their removal.
const mendEvery = time.Second

// abstractName returns the guard's address outside the file system. Nobody can
// remove it, so a new monitor finds the guard whatever has become of the state
// folder. A second guard would leave the first to kill under a lease that is still renewed.
func abstractName(files statedir.Files) *net.UnixAddr {
	path, _ := filepath.Abs(string(files)) // a daemon's is absolute already
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %s %s", os.Geteuid(), detector.BootID(), path))
	return &net.UnixAddr{Net: network, Name: fmt.Sprintf("@%s-%x", Argv0, sum[:16])}
}

// knock connects to the guard. Any user can take an abstract name, and a guard
// of the first release has none, so the socket file is tried too.
func knock(ctx context.Context, files statedir.Files) (*net.UnixConn, error) {
	conn, err := net.DialUnix(network, nil, abstractName(files))
	if err == nil {
		if _, ours := peerOf(conn); ours {
			return conn, nil
		}
		conn.Close()
	}
	if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
		return nil, errors.Unwrap(err) // the name would tell a reader nothing
	}
	return statedir.Dial(ctx, network, files.Socket())
}

// peerOf returns the process at the other end, and whether it is this user's.
func peerOf(conn *net.UnixConn) (pid int, ours bool) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // a closed one has no peer
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil && int(peer.Uid) == os.Geteuid() {
				pid, ours = int(peer.Pid), true
			}
		})
	}
	return pid, ours
}

// door keeps a guard within reach of monitors, and its lock in the state folder.
type door struct {
	files statedir.Files
	conns chan *net.UnixConn
	// makeRoom is called when a monitor cannot be let in.
	makeRoom func()
	stop     context.CancelFunc
	closed   chan struct{}

	// These belong to keep, which may hang with the disk.
	named      bool
	lock       *statedir.Held
	socket     *net.UnixListener
	socketFile os.FileInfo
}

// openDoor fails if another guard runs, or no monitor could find this one.
func openDoor(files statedir.Files, makeRoom func()) (*door, error) {
	ctx, stop := context.WithCancel(context.Background())
	d := &door{files: files, conns: make(chan *net.UnixConn), makeRoom: makeRoom, stop: stop, closed: make(chan struct{})}
	var withoutFiles <-chan time.Time
	if d.takeName(ctx) {
		withoutFiles = time.After(lastLook)
	}
	first := make(chan error, 1)
	go d.keep(ctx, first)
	select {
	case <-withoutFiles:
	case err := <-first:
		if errors.As(err, new(*statedir.LockedError)) {
			err = fmt.Errorf("another guard runs: %w", err)
		} else if withoutFiles != nil {
			err = nil
		}
		if err != nil {
			d.close()
			return nil, err
		}
	}
	return d, nil
}

func (d *door) close() {
	d.stop()
	select {
	case <-d.closed:
	case <-time.After(lastLook):
	}
}

func (d *door) takeName(ctx context.Context) bool {
	if !d.named {
		if listener, err := net.ListenUnix(network, abstractName(d.files)); err == nil {
			d.named = true
			context.AfterFunc(ctx, func() { listener.Close() })
			go d.accept(ctx, listener)
		}
	}
	return d.named
}

func (d *door) keep(ctx context.Context, first chan<- error) {
	defer close(d.closed)
	for first <- d.takeFiles(ctx); wait.Sleep(ctx, mendEvery); {
		d.takeName(ctx)
		_ = d.takeFiles(ctx) // the folder may be back by the next time
	}
	if d.socket != nil {
		d.socket.Close()
	}
	if d.lock != nil {
		d.lock.Release()
	}
}

func (d *door) takeFiles(ctx context.Context) error {
	if pid, _ := statedir.Holder(d.files.Lock()); d.lock == nil || pid != os.Getpid() {
		lock, err := statedir.Lock(d.files.Lock())
		if err != nil {
			return err
		}
		if d.lock != nil {
			d.lock.Release()
		}
		d.lock = lock
	}
	if present, err := os.Lstat(d.files.Socket()); err == nil && os.SameFile(present, d.socketFile) {
		return nil
	}
	// Listen tries out a socket that it finds, which ours would take for a monitor.
	if d.socket != nil {
		d.socket.Close()
	}
	var err error
	if d.socket, err = statedir.Listen(network, d.files.Socket()); err != nil {
		d.socketFile = nil
		return err
	}
	go d.accept(ctx, d.socket)
	d.socketFile, err = os.Lstat(d.files.Socket())
	return err
}

func (d *door) accept(ctx context.Context, listener *net.UnixListener) {
	for ctx.Err() == nil {
		conn, err := listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			d.makeRoom()
			wait.Sleep(ctx, 10*time.Millisecond)
			continue
		}
		if _, ours := peerOf(conn); !ours {
			conn.Close()
			continue
		}
		select {
		case d.conns <- conn:
		case <-ctx.Done():
			conn.Close()
		}
	}
}
