package detector

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// maxNotice is the longest datagram that systemd itself accepts.
const maxNotice = 4096

// Sender is who sent a notice, as the kernel reports it. Anyone who can reach a
// socket can send to it, so it is for the caller to decide whom to believe.
type Sender struct {
	// PID is 0 for a sender outside this pid namespace.
	PID int
	// UID is -1 if the datagram was dropped.
	UID int
}

// NotifySocket receives sd_notify datagrams. It is safe for concurrent use.
type NotifySocket struct {
	file *os.File
	conn syscall.RawConn
}

// ListenNotify binds a socket to a path, or to an abstract name that begins with @.
// A child finds it through NOTIFY_SOCKET=address. Close does not remove a path.
func ListenNotify(address string) (*NotifySocket, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("make a notify socket: %w", err)
	}
	err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PASSCRED, 1)
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrUnix{Name: address})
	}
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("listen on %s: %w", address, err)
	}
	return newNotifySocket(fd), nil
}

// ResumeNotify listens on a duplicate of a socket that File returned, with the
// datagrams that have queued up in it. The socket must be bound to address.
// The caller still closes kept.
func ResumeNotify(address string, kept *os.File) (*NotifySocket, error) {
	fd, err := duplicate(kept)
	if err != nil {
		return nil, fmt.Errorf("resume the notify socket: %w", err)
	}
	name, _ := unix.Getsockname(fd)
	if bound, ok := name.(*unix.SockaddrUnix); !ok || bound.Name != address || unix.SetNonblock(fd, true) != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("the kept socket is not %s", address)
	}
	return newNotifySocket(fd), nil
}

func newNotifySocket(fd int) *NotifySocket {
	s := &NotifySocket{file: os.NewFile(uintptr(fd), "notify")}
	s.conn, _ = s.file.SyscallConn() // fails only for a nil file
	return s
}

// File returns a duplicate of the socket, which keeps it bound after Close.
func (s *NotifySocket) File() (*os.File, error) {
	fd, err := duplicate(s.file)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), "notify"), nil
}

func duplicate(file *os.File) (fd int, err error) {
	conn, err := file.SyscallConn()
	if err != nil {
		return -1, err
	}
	if closed := conn.Control(func(old uintptr) { fd, err = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) }); closed != nil {
		return -1, closed
	}
	return fd, err
}

// noticeBuffers spares each idle socket a buffer of its own.
var noticeBuffers = sync.Pool{New: func() any { return new([maxNotice]byte) }}

// Receive waits for the next datagram. Descriptors sent with it are closed,
// which is how BARRIER=1 is answered. An oversized one gives an empty Notice.
// After Close the error is os.ErrClosed.
func (s *NotifySocket) Receive() (notice Notice, from Sender, err error) { return s.await(0) }

// Peek is Receive, but leaves the datagram in the socket. If the caller dies before
// it has acted on it, whoever resumes the socket gets it again.
func (s *NotifySocket) Peek() (notice Notice, from Sender, err error) { return s.await(unix.MSG_PEEK) }

// Pending reports whether a datagram waits to be received.
func (s *NotifySocket) Pending() (pending bool) {
	_ = s.conn.Control(func(fd uintptr) { pending = readable(fd) }) // if it is closed, none does
	return pending
}

func (s *NotifySocket) await(flags int) (notice Notice, from Sender, err error) {
	closed := s.conn.Read(func(fd uintptr) bool {
		notice, from, err = receive(int(fd), flags)
		return !errors.Is(err, unix.EAGAIN)
	})
	if closed != nil {
		return Notice{}, Sender{}, os.ErrClosed
	}
	return notice, from, err
}

func receive(fd, flags int) (Notice, Sender, error) {
	buf := noticeBuffers.Get().(*[maxNotice]byte)
	defer noticeBuffers.Put(buf)
	// With room for the credentials alone, the kernel closes passed descriptors.
	control := make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	n, controlLen, flags, _, err := unix.Recvmsg(fd, buf[:], control, flags|unix.MSG_DONTWAIT|unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return Notice{}, Sender{}, err
	}
	messages, _ := unix.ParseSocketControlMessage(control[:controlLen])
	for i := range messages {
		if who, err := unix.ParseUnixCredentials(&messages[i]); err == nil && flags&unix.MSG_TRUNC == 0 {
			return parseNotice(buf[:n]), Sender{PID: int(who.Pid), UID: int(who.Uid)}, nil
		}
	}
	return Notice{}, Sender{UID: -1}, nil
}

// Flush returns once a Receive has gone past all datagrams sent so far, or when
// patience has run out. To find out, it sends the socket a BARRIER=1 with a pipe,
// and waits for Receive to close that.
func (s *NotifySocket) Flush(patience time.Duration) {
	passed, barrier, err := os.Pipe()
	if err != nil {
		return
	}
	defer passed.Close()
	deadline := time.Now().Add(patience)
	send := func(fd uintptr) {
		var self unix.Sockaddr
		if self, err = unix.Getsockname(int(fd)); err == nil {
			err = unix.Sendmsg(int(fd), []byte("BARRIER=1"), unix.UnixRights(int(barrier.Fd())), self, unix.MSG_DONTWAIT)
		}
	}
	for s.conn.Control(send) == nil && errors.Is(err, unix.EAGAIN) && time.Now().Before(deadline) {
		time.Sleep(time.Millisecond)
	}
	barrier.Close()
	_ = passed.SetReadDeadline(deadline) // a pipe has deadlines
	_, _ = passed.Read(make([]byte, 1))  // ends with the last copy of barrier
}

// Close ends the listening, and any Receive with it.
func (s *NotifySocket) Close() error { return s.file.Close() }
