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

// dialGuard connects to the guard. Any user can take an abstract name, and a guard
// of the first release has none, so the socket file is tried too.
func dialGuard(ctx context.Context, files statedir.Files) (*net.UnixConn, error) {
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

// listeners accepts the connections of monitors, on the abstract name and on the socket file.
// It puts the socket file and the guard's lock back if they are removed.
type listeners struct {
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

// listen fails if another guard runs, or no monitor could find this one.
func listen(files statedir.Files, makeRoom func()) (*listeners, error) {
	ctx, stop := context.WithCancel(context.Background())
	l := &listeners{files: files, conns: make(chan *net.UnixConn), makeRoom: makeRoom, stop: stop, closed: make(chan struct{})}
	var withoutFiles <-chan time.Time
	if l.takeName(ctx) {
		withoutFiles = time.After(lastLook)
	}
	first := make(chan error, 1)
	go l.keep(ctx, first)
	select {
	case <-withoutFiles:
	case err := <-first:
		if errors.As(err, new(*statedir.LockedError)) {
			err = fmt.Errorf("another guard runs: %w", err)
		} else if withoutFiles != nil {
			err = nil
		}
		if err != nil {
			l.close()
			return nil, err
		}
	}
	return l, nil
}

func (l *listeners) close() {
	l.stop()
	select {
	case <-l.closed:
	case <-time.After(lastLook):
	}
}

func (l *listeners) takeName(ctx context.Context) bool {
	if !l.named {
		if listener, err := net.ListenUnix(network, abstractName(l.files)); err == nil {
			l.named = true
			context.AfterFunc(ctx, func() { listener.Close() })
			go l.accept(ctx, listener)
		}
	}
	return l.named
}

func (l *listeners) keep(ctx context.Context, first chan<- error) {
	defer close(l.closed)
	for first <- l.takeFiles(ctx); wait.Sleep(ctx, mendEvery); {
		l.takeName(ctx)
		_ = l.takeFiles(ctx) // the folder may be back by the next time
	}
	if l.socket != nil {
		l.socket.Close()
	}
	if l.lock != nil {
		l.lock.Release()
	}
}

func (l *listeners) takeFiles(ctx context.Context) error {
	if pid, _ := statedir.Holder(l.files.Lock()); l.lock == nil || pid != os.Getpid() {
		lock, err := statedir.Lock(l.files.Lock())
		if err != nil {
			return err
		}
		if l.lock != nil {
			l.lock.Release()
		}
		l.lock = lock
	}
	if present, err := os.Lstat(l.files.Socket()); err == nil && os.SameFile(present, l.socketFile) {
		return nil
	}
	// Listen tries out a socket that it finds, which ours would take for a monitor.
	if l.socket != nil {
		l.socket.Close()
	}
	var err error
	if l.socket, err = statedir.Listen(network, l.files.Socket()); err != nil {
		l.socketFile = nil
		return err
	}
	go l.accept(ctx, l.socket)
	l.socketFile, err = os.Lstat(l.files.Socket())
	return err
}

func (l *listeners) accept(ctx context.Context, listener *net.UnixListener) {
	for ctx.Err() == nil {
		conn, err := listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			l.makeRoom()
			wait.Sleep(ctx, 10*time.Millisecond)
			continue
		}
		if _, ours := peerOf(conn); !ours {
			conn.Close()
			continue
		}
		select {
		case l.conns <- conn:
		case <-ctx.Done():
			conn.Close()
		}
	}
}
