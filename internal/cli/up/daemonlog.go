package up

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"coppice/internal/sys/plain"
	"coppice/internal/sys/wait"
)

const (
	maxDaemonLog = 4 << 20
	trimEvery    = 2 * time.Second
)

func (c *child) logPath() string { return string(c.files) + ".log" }

func logSize(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

func (f *fleet) trimLogs(ctx context.Context) {
	for wait.Sleep(ctx, trimEvery) {
		for _, c := range f.children {
			if err := trim(c.logPath(), maxDaemonLog); err != nil {
				f.screen.note("cannot shorten the log of %s: %v", c, err)
			}
		}
	}
}

// trim empties a log that is longer than limit, and keeps its end in a second file.
// Renaming the log would not do, since a daemon and its guard keep it open.
func trim(path string, limit int64) error {
	size := logSize(path)
	if size <= limit {
		return nil
	}
	end, err := readFrom(path, size-limit, 2*limit)
	if err == nil {
		err = os.WriteFile(path+".1", end, 0o600)
	}
	return errors.Join(err, os.Truncate(path, 0))
}

func readFrom(path string, offset, most int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.NewSectionReader(file, offset, most))
}

// lastError returns why a daemon ended, from what it logged from logOffset on.
func lastError(path string, logOffset int64) error {
	data, _ := readFrom(path, logOffset, maxDaemonLog) // the path is named in any case
	message := "it gave no reason"
	for line := range strings.Lines(string(data)) {
		// The logger writes the time, the level and the daemon's name first.
		if fields := strings.SplitN(line, " ", 4); len(fields) == 4 && fields[1] == "error" {
			message = fields[3]
		} else if line[0] < '0' || line[0] > '9' {
			message = line // not a log line: an error about the flags, or a crash of the Go runtime
			break
		}
	}
	return fmt.Errorf("%s (its log is %s)", plain.Clip(strings.TrimSpace(message), 2000), path)
}
