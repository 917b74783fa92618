package nshost

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/reserve"
)

// maxOutput bounds what Run returns of each stream.
const maxOutput = 64 << 20

// hostInit is a host's first process. It starts programs, and reaps them and all orphans.
type hostInit struct {
	mu       sync.Mutex
	children map[int]*child
	// stopped holds the processes that were stopped already when the host was paused.
	stopped map[int]bool
}

type child struct {
	pid   int
	ended chan struct{}
	code  int
}

func runInit() error {
	in := &hostInit{children: map[int]*child{}}
	// Only SIGCHLD matters. The others are caught so that they cannot end init, and
	// are not simply ignored because its children would inherit that.
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGCHLD, unix.SIGTERM, unix.SIGINT, unix.SIGHUP)
	if err := serveCalls("init", in); err != nil {
		return err
	}
	for range signals {
		in.reap()
	}
	return nil
}

func (in *hostInit) reap() {
	in.mu.Lock()
	defer in.mu.Unlock()
	for {
		var status unix.WaitStatus
		pid, _ := unix.Wait4(-1, &status, unix.WNOHANG, nil)
		if pid <= 0 {
			return
		}
		if c := in.children[pid]; c != nil && !c.hasEnded() {
			if c.code = status.ExitStatus(); status.Signaled() {
				c.code = 128 + int(status.Signal())
			}
			close(c.ended)
		}
	}
}

func (c *child) hasEnded() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
}

func (c *child) wait(timeout time.Duration) (int, error) {
	select {
	case <-c.ended:
		return c.code, nil
	case <-time.After(timeout):
		return 0, fmt.Errorf("process %d did not end within %s", c.pid, timeout)
	}
}

func (in *hostInit) Boot(request bootRequest, _ noReply) error {
	reserve.Threads(runtime.GOMAXPROCS(0) + 12) // so that init outlives a task limit
	err := errors.Join(unix.Sethostname([]byte(request.Name)), mountHostFiles(request.Cgroups))
	if err == nil && request.DNS {
		err = mountResolvConf()
	}
	return err
}

func (in *hostInit) Do(request hostRequest, reply *hostReply) (err error) {
	switch request.Op {
	case opStart:
		reply.PID, err = in.start(request.Program, request.Log)
	case opRun:
		reply.Result, err = in.run(request.Program, request.Timeout)
	case opWait:
		reply.Result.Code, err = in.wait(request.PID, request.Timeout)
	case opSignal:
		err = signalProcess(request.PID, request.Signal)
	case opLimitDescriptors:
		err = limitDescriptors(request.PID, request.Limit)
	default:
		err = errors.New("unknown operation")
	}
	return err
}

func signalProcess(pid int, sig syscall.Signal) error {
	if -1 <= pid && pid <= 1 {
		return fmt.Errorf("%d is not the pid of a program", pid)
	}
	if err := unix.Kill(pid, sig); !errors.Is(err, unix.ESRCH) {
		return err
	}
	return nil
}

func (in *hostInit) spawn(p program, stdout, stderr *os.File) (*child, error) {
	stdin, err := os.Open(os.DevNull)
	if err != nil {
		return nil, err
	}
	defer stdin.Close()
	in.mu.Lock() // The child must be on record before it is reaped.
	defer in.mu.Unlock()
	pid, err := syscall.ForkExec(p.Path, p.Argv, &syscall.ProcAttr{
		Dir:   p.Dir,
		Env:   p.Env,
		Files: []uintptr{stdin.Fd(), stdout.Fd(), stderr.Fd()},
		Sys:   &syscall.SysProcAttr{Setsid: true},
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", p.Path, err)
	}
	in.children[pid] = &child{pid: pid, ended: make(chan struct{})}
	return in.children[pid], nil
}

func (in *hostInit) start(p program, logPath string) (int, error) {
	if logPath = cmp.Or(logPath, os.DevNull); !filepath.IsAbs(logPath) {
		logPath = filepath.Join(p.Dir, logPath)
	}
	log, err := os.OpenFile(logPath, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return 0, err
	}
	defer log.Close()
	c, err := in.spawn(p, log, log)
	if err != nil {
		return 0, err
	}
	return c.pid, nil
}

func (in *hostInit) wait(pid int, timeout time.Duration) (int, error) {
	in.mu.Lock()
	c := in.children[pid]
	in.mu.Unlock()
	if c == nil {
		return 0, fmt.Errorf("process %d did not come from Start in this boot", pid)
	}
	return c.wait(timeout)
}

// run collects the output in files. With pipes it would have to wait for any daemon that
// the program leaves behind, which keeps them open.
func (in *hostInit) run(p program, timeout time.Duration) (Result, error) {
	var streams [2]*os.File
	for i := range streams {
		file, err := os.OpenFile("/run", os.O_RDWR|os.O_APPEND|unix.O_TMPFILE, 0o600)
		if err != nil {
			return Result{}, err
		}
		defer file.Close()
		streams[i] = file
	}
	c, err := in.spawn(p, streams[0], streams[1])
	if err != nil {
		return Result{}, err
	}
	code, err := c.wait(timeout)
	if err != nil {
		_ = unix.Kill(-c.pid, unix.SIGKILL)
	}
	stdout, stdoutErr := io.ReadAll(io.NewSectionReader(streams[0], 0, maxOutput))
	stderr, stderrErr := io.ReadAll(io.NewSectionReader(streams[1], 0, maxOutput))
	if err != nil {
		return Result{}, fmt.Errorf("%s: %w; it wrote %.2000q and %.2000q", strings.Join(p.Argv, " "), err, stdout, stderr)
	}
	return Result{string(stdout), string(stderr), code}, errors.Join(stdoutErr, stderrErr)
}
