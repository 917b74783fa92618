package output

import (
	"errors"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/poll"
)

const (
	headSize = 256
	tailSize = 2048
	readSize = 64 << 10
	// MaxPipe is the most that an ordinary user may make a pipe hold.
	MaxPipe = 1 << 20
	// idleAfter is how long a stream keeps its goroutine after its last output.
	idleAfter = time.Second
)

// buffers spares each idle stream a buffer of its own.
var buffers = sync.Pool{New: func() any { return new([readSize]byte) }}

// Stream drains one pipe.
type Stream struct {
	pipe *os.File
	conn syscall.RawConn
	log  *Log

	// mu is held from a read until its bytes are passed on, to keep them in order.
	mu   sync.Mutex
	head []byte
	// longHead says that head takes MaxPipe bytes, and not only headSize.
	longHead bool
	tail     []byte
	cut      bool
	closed   bool
	unpark   func()
}

// Create makes a FIFO and drains it into log. The second result is the job's
// end. That is open for reading too, so that the job never meets a closed pipe.
func Create(path string, log *Log) (*Stream, *os.File, error) {
	if err := unix.Mkfifo(path, 0o600); err != nil {
		return nil, nil, &os.PathError{Op: "mkfifo", Path: path, Err: err}
	}
	// os.OpenFile would make it non-blocking, which programs do not expect.
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	stream, err := Reopen(path, log)
	if err != nil {
		unix.Close(fd)
		return nil, nil, err
	}
	return stream, os.NewFile(uintptr(fd), path), nil
}

// Reopen drains a FIFO that a job already writes to.
func Reopen(path string, log *Log) (*Stream, error) {
	pipe, err := os.OpenFile(path, os.O_RDWR|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	if info, err := pipe.Stat(); err != nil || info.Mode().Type() != os.ModeNamedPipe {
		pipe.Close()
		return nil, &os.PathError{Op: "open", Path: path, Err: errors.New("not a pipe")}
	}
	return drain(pipe, log), nil
}

// Capture returns a stream, and the end to write to. Without a log it keeps only
// its head and tail.
func Capture(log *Log) (*Stream, *os.File, error) {
	pipe, end, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	return drain(pipe, log), end, nil
}

func drain(pipe *os.File, log *Log) *Stream {
	s := &Stream{pipe: pipe, log: log}
	s.conn, _ = pipe.SyscallConn() // fails only for a nil file
	s.park()
	return s
}

// park waits for the next output without a goroutine, and then starts follow.
func (s *Stream) park() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	var err error
	if s.unpark, err = poll.Park(s.conn, func() { go s.follow() }); err != nil {
		go s.follow()
	}
}

// follow drains the pipe until it ends or falls silent.
func (s *Stream) follow() {
	for n := 1; n > 0; {
		_ = s.pipe.SetReadDeadline(time.Now().Add(idleAfter)) // fails only when closed, and then so does reading
		if err := s.conn.Read(func(fd uintptr) bool { n = s.readOnce(fd); return n >= 0 }); err != nil {
			if errors.Is(err, os.ErrDeadlineExceeded) {
				s.park()
			}
			return
		}
		if s.log != nil {
			s.log.awaitRoom()
		}
	}
}

// readOnce returns 0 at the end of the stream, and -1 if the pipe is empty.
func (s *Stream) readOnce(fd uintptr) int {
	buf := buffers.Get().(*[readSize]byte)
	defer buffers.Put(buf)
	s.mu.Lock()
	defer s.mu.Unlock()
	n, err := unix.Read(int(fd), buf[:])
	if errors.Is(err, unix.EAGAIN) {
		return -1
	}
	if n <= 0 {
		return 0
	}
	if s.log != nil {
		s.log.add(buf[:n])
	}
	room := headSize
	if s.longHead {
		room = MaxPipe
	}
	s.head = append(s.head, buf[:min(n, room-len(s.head))]...)
	s.cut = s.cut || len(s.tail)+n > tailSize
	fresh := buf[max(0, n-tailSize):n]
	kept := copy(s.tail, s.tail[max(0, len(s.tail)+len(fresh)-tailSize):])
	s.tail = append(s.tail[:kept], fresh...)
	return n
}

// Grow lets the pipe hold more, so that the job can go on writing while nothing drains it.
func (s *Stream) Grow(size int) {
	// If the kernel refuses, the default size still works.
	_ = s.conn.Control(func(fd uintptr) { _, _ = unix.FcntlInt(fd, unix.F_SETPIPE_SZ, size) })
}

// catchUp reads what is in the pipe now. It stops after MaxPipe bytes, so that a job
// that keeps writing cannot keep it going.
func (s *Stream) catchUp() {
	_ = s.conn.Control(func(fd uintptr) { // if it is closed, there is nothing more to read
		for total := 0; total < MaxPipe; {
			n := s.readOnce(fd)
			if n <= 0 {
				return
			}
			total += n
		}
	})
}

// KeepLongHead has Head return up to MaxPipe bytes. Call it before anything is written.
func (s *Stream) KeepLongHead() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.longHead = true
}

// Head returns the first of all that was written so far.
func (s *Stream) Head() string {
	s.catchUp()
	s.mu.Lock()
	defer s.mu.Unlock()
	return string(s.head)
}

// Tail returns the last of all that was written so far, and whether there was
// more before it.
func (s *Stream) Tail() (text string, cut bool) {
	s.catchUp()
	s.mu.Lock()
	defer s.mu.Unlock()
	return string(s.tail), s.cut
}

// Close stops draining. A job that still holds the FIFO can go on writing.
func (s *Stream) Close() {
	s.catchUp()
	if s.log != nil {
		if to := s.log.target.Load(); to.Echo != nil {
			to.Echo.finishLine(to.Name)
		}
	}
	s.mu.Lock()
	if s.closed = true; s.unpark != nil {
		s.unpark()
	}
	s.mu.Unlock()
	_ = s.pipe.Close()
}
