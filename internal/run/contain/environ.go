package contain

import (
	"bytes"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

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
	// hungReads holds the paths whose read was given up and has not returned, and hung counts them.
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
	return variableIn("/proc/"+strconv.Itoa(pid)+"/environ", name, environTimeout)
}

// variableIn does not use gopsutil's Environ, which makes a string for each zero byte.
// A program that writes its title over its environment fills the rest with zeros, and
// 1 MiB of those takes Environ 18 MiB, which the guard may not have when it must kill.
func variableIn(path, name string, timeout time.Duration) (string, error) {
	environ, err := readWithin(path, timeout)
	prefix := []byte(name + "=")
	for entry := range bytes.SplitSeq(environ, []byte{0}) {
		if value, ok := bytes.CutPrefix(entry, prefix); ok {
			return string(value), nil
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

// readWithin returns a file's content, or nil if reading it takes longer
// than the timeout. While that read still hangs, later calls return nil at once.
func readWithin(path string, timeout time.Duration) ([]byte, error) {
	if _, hangs := hungReads.Load(path); hangs || hung.Load() >= maxReads {
		return nil, nil
	}
	type result struct {
		data []byte
		err  error
	}
	read := make(chan result, 1)
	go func() {
		reads <- struct{}{}
		data, err := os.ReadFile(path)
		<-reads
		read <- result{data, ifShortage(err)}
	}()
	// Wait in two halves. If this whole process is stalled for longer than the timeout,
	// the first half ends at once afterwards, and the second gives the read its time.
	for range 2 {
		select {
		case got := <-read:
			return got.data, got.err
		case <-time.After(timeout / 2):
		}
	}
	hungReads.Store(path, true)
	hung.Add(1)
	go func() {
		<-read
		hung.Add(-1)
		hungReads.Delete(path)
	}()
	return nil, nil
}
