package spawn

import (
	"context"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"
)

// Child is a process that was started.
type Child struct {
	PID int
	// Pidfd is closed by Wait. A caller that reaps the child itself closes it instead.
	Pidfd int

	// mu keeps the pid from being freed while it is signalled.
	mu     sync.Mutex
	reaped bool
}

// ExitError says how a program ended that did not exit with zero.
type ExitError struct{ Status syscall.WaitStatus }

func (e *ExitError) Error() string {
	if e.Status.Signaled() {
		return "signal: " + e.Status.Signal().String()
	}
	return "exit status " + strconv.Itoa(e.Status.ExitStatus())
}

// Wait reaps the child when it has ended, and returns nil or an *ExitError. Call it once.
func (c *Child) Wait() (result error) {
	_ = syscall.SetNonblock(c.Pidfd, true) // Go's poller needs this; without the poller, the loop below polls
	pidfd := os.NewFile(uintptr(c.Pidfd), "pidfd")
	defer pidfd.Close()
	ended := func(uintptr) (done bool) {
		done, result = c.reap()
		return done
	}
	conn, _ := pidfd.SyscallConn() // fails only for a nil file
	for conn.Read(ended) != nil {
		time.Sleep(50 * time.Millisecond)
	}
	return result
}

func (c *Child) reap() (done bool, result error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var status syscall.WaitStatus
	pid, err := syscall.Wait4(c.PID, &status, syscall.WNOHANG, nil)
	switch c.reaped = pid != 0; {
	case err != nil:
		result = os.NewSyscallError("wait4", err)
	case c.reaped && status != 0:
		result = &ExitError{status}
	}
	return c.reaped, result
}

// Kill sends SIGKILL to the child and to the process group that it leads, unless it is reaped.
func (c *Child) Kill() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.reaped {
		// It may lead no group, or have left it.
		_ = syscall.Kill(-c.PID, syscall.SIGKILL)
		_ = syscall.Kill(c.PID, syscall.SIGKILL)
	}
}

// abandon kills a child whose exec has failed or hangs. It waits briefly for the
// child to die, and otherwise leaves a goroutine to reap it whenever it does.
func (c *Child) abandon(path string) {
	c.Kill()
	ctx, reaped := context.WithTimeout(context.Background(), grace)
	abandoned.add(path, 1)
	go func() {
		defer reaped()
		_ = c.Wait() // the caller has reported why it failed
		abandoned.add(path, -1)
	}()
	<-ctx.Done()
}
