package statedir

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxAddress is the longest path that fits in a socket address.
const maxAddress = len(unix.RawSockaddrUnix{}.Path) - 1

// Listen makes a "unix" or "unixpacket" socket of mode 0600 at a path of any length.
// It replaces a socket on which nobody listens, and sets any other file aside. The
// caller must hold a Lock, so that two processes do not both do so. Closing the
// listener leaves the file behind.
func Listen(network, path string) (*net.UnixListener, error) {
	abs, err := filepath.Abs(path)
	if err == nil {
		err = removeStale(network, abs)
	}
	var listener *net.UnixListener
	switch {
	case err != nil:
	case len(abs) <= maxAddress:
		listener, err = bind(network, abs)
	default:
		listener, err = bindLong(network, abs)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s: %w", path, err)
	}
	return listener, nil
}

func removeStale(network, path string) error {
	if err := MendFile(path, fs.ModeSocket); err != nil {
		return err
	}
	conn, err := Dial(context.Background(), network, path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if errors.Is(err, unix.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err != nil {
		return err
	}
	conn.Close()
	return fmt.Errorf("another process listens there: %w", unix.EADDRINUSE)
}

func bind(network, address string) (*net.UnixListener, error) {
	// The file takes the socket's mode, so it is private from the first moment.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var modeErr error
		err := raw.Control(func(fd uintptr) { modeErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, modeErr)
	}}
	listener, err := config.Listen(context.Background(), network, address)
	if err != nil {
		return nil, err
	}
	unixListener := listener.(*net.UnixListener)
	unixListener.SetUnlinkOnClose(false)
	return unixListener, nil
}

// bindLong serves a path that is too long for a socket address. It binds a short
// name through /proc/self/fd, and renames that.
func bindLong(network, path string) (*net.UnixListener, error) {
	folder, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(folder)
	short := filepath.Join(descriptorPath(folder), "."+rand.Text())
	listener, err := bind(network, short)
	if err != nil {
		return nil, err
	}
	if err := os.Rename(short, path); err != nil {
		return nil, errors.Join(err, listener.Close(), os.Remove(short))
	}
	return listener, nil
}

func descriptorPath(fd int) string { return fmt.Sprintf("/proc/self/fd/%d", fd) }

// Dial connects to the Unix socket at a path of any length.
func Dial(ctx context.Context, network, path string) (*net.UnixConn, error) {
	address, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if len(address) > maxAddress {
		socket, err := unix.Open(address, unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			return nil, &fs.PathError{Op: "connect to", Path: path, Err: err}
		}
		defer unix.Close(socket)
		address = descriptorPath(socket)
	}
	var dialer net.Dialer
	conn, err := dialer.DialContext(ctx, network, address)
	if err != nil {
		var failed *net.OpError
		if errors.As(err, &failed) {
			failed.Addr = &net.UnixAddr{Net: network, Name: path}
		}
		return nil, err
	}
	return conn.(*net.UnixConn), nil
}

// PeerUID returns the user at the other end, as the kernel knows it. A server
// should serve only root and its own user. On error the uid is -1.
func PeerUID(conn *net.UnixConn) (int, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return -1, err
	}
	var peer *unix.Ucred
	var peerErr error
	err = raw.Control(func(fd uintptr) { peer, peerErr = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(err, peerErr); err != nil {
		return -1, fmt.Errorf("cannot tell who connected: %w", err)
	}
	return int(peer.Uid), nil
}
