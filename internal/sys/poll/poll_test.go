package poll

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// parkPipe returns the end to write to.
func parkPipe(t *testing.T, wake func()) (end *os.File, cancel func()) {
	pipe, end, err := os.Pipe()
	must(t, err)
	t.Cleanup(func() { pipe.Close(); end.Close() })
	conn, err := pipe.SyscallConn()
	must(t, err)
	cancel, err = Park(conn, wake)
	must(t, err)
	return end, cancel
}

func TestParkWakesEachOnceUnlessCancelled(t *testing.T) {
	const count = 200
	woken := make(chan int, 2*count)
	var ends []*os.File
	for i := range count {
		end, cancel := parkPipe(t, func() { woken <- i })
		if ends = append(ends, end); i%2 == 0 {
			cancel()
		}
		defer cancel()
	}
	if len(woken) > 0 {
		t.Fatal("a silent pipe woke")
	}
	for i, end := range ends {
		if i%3 == 0 {
			must(t, end.Close())
		} else {
			_, err := end.WriteString("x")
			must(t, err)
		}
	}
	seen := map[int]bool{}
	for range count / 2 {
		i := <-woken
		if i%2 == 0 || seen[i] {
			t.Errorf("pipe %d woke again, or after its cancel", i)
		}
		seen[i] = true
	}
}

func TestParkRefusesAClosedFile(t *testing.T) {
	pipe, end, err := os.Pipe()
	must(t, err)
	conn, err := pipe.SyscallConn()
	must(t, errors.Join(err, pipe.Close(), end.Close()))
	if _, err := Park(conn, func() {}); err == nil {
		t.Error("it was parked")
	}
}

func quietPair(t *testing.T) (pair [2]net.Conn) {
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	must(t, err)
	for i, fd := range fds {
		file := os.NewFile(uintptr(fd), "socket")
		conn, err := net.FileConn(file)
		must(t, errors.Join(err, file.Close()))
		t.Cleanup(func() { conn.Close() })
		pair[i] = Quiet(conn)
	}
	return pair
}

func TestQuietCarriesMoreThanTheSocketHolds(t *testing.T) {
	pair, sent := quietPair(t), bytes.Repeat([]byte("0123456"), 1<<20)
	written := make(chan error, 1)
	go func() {
		_, err := pair[0].Write(sent)
		written <- errors.Join(err, pair[0].Close())
	}()
	got, err := io.ReadAll(pair[1])
	must(t, errors.Join(err, <-written))
	if !bytes.Equal(got, sent) {
		t.Errorf("got %d other bytes than the %d sent", len(got), len(sent))
	}
	if _, err := pair[1].Write(sent); !errors.Is(err, syscall.EPIPE) {
		t.Errorf("a write to a closed peer gave %v", err)
	}
}

func TestQuietKeepsDeadlines(t *testing.T) {
	conn := quietPair(t)[0]
	must(t, conn.SetDeadline(time.Now().Add(time.Millisecond)))
	_, readErr := conn.Read(make([]byte, 1))
	_, writeErr := conn.Write(make([]byte, 1))
	for _, err := range []error{readErr, writeErr} {
		if timeout, ok := errors.AsType[net.Error](err); !ok || !timeout.Timeout() || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("got %v, not a timeout", err)
		}
	}
}
