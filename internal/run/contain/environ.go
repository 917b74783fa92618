package contain

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shirou/gopsutil/v4/common"
	"github.com/shirou/gopsutil/v4/process"

	"coppice/internal/sys/shortage"
)

// environTimeout bounds the read of an environment. The read needs the process's
// memory lock, which a process that hangs on a disk may hold indefinitely. A search
// reads unrelated processes too, so any of those could otherwise block it.
const environTimeout = 2 * time.Second

// maxReads bounds the reads under way. Each that hangs occupies one of the threads
// that the daemon has reserved.
const maxReads = 4

var (
	// reads has a token for each read that has not returned.
	reads = make(chan struct{}, maxReads)
	// hungReads holds the pids whose read was given up and has not returned, and hung counts them.
	hungReads sync.Map
	hung      atomic.Int32
)

// Variable returns a variable of the environment that a process started with,
// or "" if it has none or cannot be read.
func Variable(pid int, name string) string {
	value, _ := variable(pid, name)
	return value
}

// variable returns an error only for a shortage on the host. Then the process may
// well have the variable, and the caller must not conclude that it has none.
func variable(pid int, name string) (string, error) {
	environ, err := readEnviron("/proc", pid, environTimeout)
	for _, entry := range environ {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value, nil
		}
	}
	return "", err
}

// ifShortage returns an error from reading /proc only if a shortage on the host
// caused it. Any other means that the process has ended or is another user's, or
// that the kernel has no such file.
func ifShortage(err error) error {
	if shortage.Behind(err) == "" {
		return nil
	}
	return err
}

// readEnviron returns a process's environment, or nil if reading it takes longer
// than the timeout. While that read still hangs, later calls return nil at once.
func readEnviron(procFolder string, pid int, timeout time.Duration) ([]string, error) {
	if _, hangs := hungReads.Load(pid); hangs || hung.Load() >= maxReads {
		return nil, nil
	}
	type result struct {
		environ []string
		err     error
	}
	read := make(chan result, 1)
	go func() {
		reads <- struct{}{}
		// Without this, gopsutil follows HOST_PROC, which may be another pid namespace's.
		ctx := context.WithValue(context.Background(), common.EnvKey, common.EnvMap{common.HostProcEnvKey: procFolder})
		environ, err := (&process.Process{Pid: int32(pid)}).EnvironWithContext(ctx)
		<-reads
		read <- result{environ, ifShortage(err)}
	}()
	// Wait in two halves. If this whole process is stalled for longer than the timeout,
	// the first half ends at once afterwards, and the second gives the read its time.
	for range 2 {
		select {
		case got := <-read:
			return got.environ, got.err
		case <-time.After(timeout / 2):
		}
	}
	hungReads.Store(pid, true)
	hung.Add(1)
	go func() {
		<-read
		hung.Add(-1)
		hungReads.Delete(pid)
	}()
	return nil, nil
}
