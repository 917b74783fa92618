package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/testing/apptrace"
)

// start is the message that a workload sends when it begins to run.
type start struct {
	at         time.Duration
	host, name string
	// pid is as the benchmark sees it, not as the host does.
	pid int
}

// starts receives those messages. With a socket nothing polls and nothing touches the
// disk, and the kernel translates the sender's pid, so that a kill needs no helper.
type starts struct {
	path  string
	conn  *net.UnixConn
	heard chan start
	// err is set before heard is closed.
	err error
}

func listen(path string) (*starts, error) {
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path})
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err == nil {
		var optionErr error
		err = raw.Control(func(fd uintptr) { optionErr = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PASSCRED, 1) })
		err = errors.Join(err, optionErr)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	s := &starts{path: path, conn: conn, heard: make(chan start, 1<<14)}
	go func() {
		defer close(s.heard)
		for s.err == nil {
			s.err = s.receive()
		}
	}()
	return s, nil
}

func (s *starts) receive() error {
	text, control := make([]byte, 256), make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	size, controlSize, _, _, err := s.conn.ReadMsgUnix(text, control)
	if err != nil {
		return err
	}
	header, data, _, err := unix.ParseOneSocketControlMessage(control[:controlSize])
	if err != nil {
		return err
	}
	sender, err := unix.ParseUnixCredentials(&unix.SocketControlMessage{Header: header, Data: data})
	if err != nil {
		return err
	}
	heard := start{pid: int(sender.Pid)}
	if _, err := fmt.Sscanf(string(text[:size]), "%d %s %s", &heard.at, &heard.host, &heard.name); err != nil {
		return fmt.Errorf("a workload said %q: %w", text[:size], err)
	}
	select {
	case s.heard <- heard:
		return nil
	default:
		return errors.New("workloads keep starting unasked")
	}
}

func (s *starts) close() error { return errors.Join(s.conn.Close(), os.Remove(s.path)) }

func (s *starts) next(ctx context.Context) (start, error) {
	select {
	case heard, ok := <-s.heard:
		if !ok {
			return heard, s.err
		}
		return heard, nil
	case <-time.After(waitLimit):
		return start{}, fmt.Errorf("nothing started for %s", waitLimit)
	case <-ctx.Done():
		return start{}, context.Cause(ctx)
	}
}

// wave holds one start of each of some workloads, by name.
type wave map[string]start

// wave waits until count workloads have started, once each.
func (s *starts) wave(ctx context.Context, count int) (wave, error) {
	w := wave{}
	for len(w) < count {
		heard, err := s.next(ctx)
		if err != nil {
			return nil, fmt.Errorf("%d of %d run: %w", len(w), count, err)
		}
		if _, again := w[heard.name]; again {
			return nil, fmt.Errorf("%s started twice, the second time on %s", heard.name, heard.host)
		}
		w[heard.name] = heard
	}
	return w, nil
}

func (w wave) first() start { return w[processName(0)] }

// end is when the last of them started.
func (w wave) end() (at time.Duration) {
	for _, s := range w {
		at = max(at, s.at)
	}
	return at
}

// unasked returns the starts that have come without anybody waiting for them.
func (s *starts) unasked() (all []start) {
	for range len(s.heard) {
		all = append(all, <-s.heard)
	}
	return all
}

// quiet fails if a workload has started without a cause, which would spoil a sample.
func (s *starts) quiet() error {
	if all := s.unasked(); len(all) > 0 {
		return fmt.Errorf("%d starts without a cause, first of %s on %s", len(all), all[0].name, all[0].host)
	}
	return nil
}

// kill returns the time just before the signal.
func (s *starts) kill(victim start) (time.Duration, error) {
	process, err := os.FindProcess(victim.pid) // a pidfd, so the check below stays true
	if err != nil {
		return 0, err
	}
	defer func() { _ = process.Release() }()
	if !s.isWorkload(victim.pid) {
		return 0, fmt.Errorf("%s ended before it was killed", victim.name)
	}
	return apptrace.Now(), process.Kill()
}

func (s *starts) isWorkload(pid int) bool {
	command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	return bytes.Contains(command, []byte("/"+filepath.Base(s.path)+"\x00"))
}
