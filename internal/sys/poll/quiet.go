package poll

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

// Quiet returns a socket whose Read and Write bypass Go's scheduler, which they
// may since they never block in the kernel. An ordinary system call wakes the
// runtime's sysmon thread, and for a heartbeat that costs more than the call.
func Quiet(conn net.Conn) net.Conn {
	if socket, ok := conn.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			return &quiet{Conn: conn, raw: raw}
		}
	}
	return conn
}

type quiet struct {
	net.Conn
	raw syscall.RawConn
}

func (q *quiet) Read(buffer []byte) (n int, err error) {
	if len(buffer) == 0 {
		return 0, nil
	}
	var errno syscall.Errno
	err = q.raw.Read(func(fd uintptr) bool {
		n, errno = transfer(syscall.SYS_READ, fd, buffer)
		return errno != syscall.EAGAIN
	})
	switch {
	case err != nil:
		return 0, err
	case errno != 0:
		return 0, q.failure("read", errno)
	case n == 0:
		return 0, io.EOF
	}
	return n, nil
}

func (q *quiet) Write(data []byte) (written int, err error) {
	var errno syscall.Errno
	err = q.raw.Write(func(fd uintptr) bool {
		for errno = 0; written < len(data) && errno == 0; {
			var n int
			n, errno = transfer(syscall.SYS_WRITE, fd, data[written:])
			written += n
		}
		return errno != syscall.EAGAIN
	})
	if err == nil && errno != 0 {
		err = q.failure("write", errno)
	}
	return written, err
}

// failure has the form of the errors of package net.
func (q *quiet) failure(op string, errno syscall.Errno) error {
	local := q.LocalAddr()
	return &net.OpError{Op: op, Net: local.Network(), Source: local, Addr: q.RemoteAddr(), Err: os.NewSyscallError(op, errno)}
}

func transfer(call, fd uintptr, data []byte) (int, syscall.Errno) {
	for {
		n, _, errno := syscall.RawSyscall(call, fd, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)))
		if errno == 0 {
			return int(n), 0
		}
		if errno != syscall.EINTR {
			return 0, errno
		}
	}
}
