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

// environPatience bounds the read of an environment, which waits for a lock that
// a process keeps for as long as it hangs on a disk. That may be any stranger.
const environPatience = 2 * time.Second

// maxReads bounds the threads that reads take from the reserve while they hang.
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

// variable fails only for a shortage, which says nothing of the process.
func variable(pid int, name string) (string, error) {
	environ, err := readWithin("/proc/"+strconv.Itoa(pid)+"/environ", environPatience)
	for entry := range bytes.SplitSeq(environ, []byte{0}) {
		if value, ok := bytes.CutPrefix(entry, []byte(name+"=")); ok {
			return string(value), nil
		}
	}
	return "", err
}

// ifShortage keeps the failures to read /proc that are the host's. With the others,
// the process has ended or is another user's, or the kernel has no such file.
func ifShortage(err error) error {
	if shortage.Behind(err) == "" {
		return nil
	}
	return err
}

// readWithin returns nil for a file that hangs, and at once while it still does.
func readWithin(path string, patience time.Duration) ([]byte, error) {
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
	// After a stall of this process, the first wait ends before the read has had its time.
	for range 2 {
		select {
		case got := <-read:
			return got.data, got.err
		case <-time.After(patience / 2):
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
