package output

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"coppice/internal/sys/plain"
)

// MaxLine is the length beyond which a line is passed on in pieces.
const MaxLine = 1 << 20

// maxEchoBacklog bounds the lines that wait for a slow reader, and apart from them the
// beginnings of lines.
const maxEchoBacklog = 8 << 20

// Echo passes the output of several processes on to one stream, in whole lines and
// without control characters. A reader that is slow holds up no process and no log
// file: lines are left out, and the stream says how much.
type Echo struct {
	to    io.Writer
	named bool

	mu sync.Mutex
	// unfinished has each process's last line while that lacks its end.
	unfinished map[string][]byte
	held       int
	pending    []piece
	backlog    int
	// overflow counts the bytes left out after those pending.
	overflow int
	writing  bool
}

// piece is one or more lines of a process.
type piece struct {
	name  string
	lines []byte
}

// NewEcho returns an Echo that, if named, puts the process's name before each line.
func NewEcho(to io.Writer, named bool) *Echo {
	return &Echo{to: to, named: named, unfinished: map[string][]byte{}}
}

func (e *Echo) add(name string, data []byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	all := e.unfinished[name]
	e.held -= len(all)
	all = append(all, data...)
	end := 0
	if last := bytes.LastIndexByte(data, '\n'); last >= 0 {
		end = len(all) - len(data) + last + 1
	}
	if rest := len(all) - end; rest > MaxLine || e.held+rest > maxEchoBacklog {
		end = len(all)
	}
	if delete(e.unfinished, name); end < len(all) {
		e.unfinished[name] = bytes.Clone(all[end:])
		e.held += len(all) - end
	}
	if end > 0 {
		e.queue(piece{name, all[:end]})
	}
}

// finishLine passes on what a job has left without a line break.
func (e *Echo) finishLine(name string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if rest := e.unfinished[name]; len(rest) > 0 {
		delete(e.unfinished, name)
		e.held -= len(rest)
		e.queue(piece{name, rest})
	}
}

func (e *Echo) queue(p piece) {
	if e.overflow > 0 || e.backlog+len(p.lines) > maxEchoBacklog {
		e.overflow += len(p.lines)
	} else {
		e.pending = append(e.pending, p)
		e.backlog += len(p.lines)
	}
	if !e.writing {
		e.writing = true
		go func() {
			for e.writeBatch() {
			}
		}()
	}
}

// writeBatch returns false when there was nothing left to write. It ignores errors, since
// the log files have the output. Each line is one write, so that the monitor's own
// messages fall between lines.
func (e *Echo) writeBatch() bool {
	e.mu.Lock()
	batch, overflow := e.pending, e.overflow
	e.pending, e.backlog, e.overflow = nil, 0, 0
	more := len(batch)+overflow > 0
	e.writing = more
	e.mu.Unlock()
	for _, p := range batch {
		prefix := ""
		if e.named {
			prefix = p.name + " | "
		}
		for line := range strings.Lines(string(p.lines)) {
			for _, row := range plain.Rows(strings.TrimSuffix(line, "\n")) {
				_, _ = io.WriteString(e.to, prefix+plain.Tabbed(row)+"\n")
			}
		}
	}
	if overflow > 0 {
		_, _ = fmt.Fprintf(e.to, "coppice: left out %d bytes of output, because this stream is read too slowly; `coppice logs` has them\n", overflow)
	}
	return more
}

// Flush waits until all whole lines are written, or until ctx ends.
func (e *Echo) Flush(ctx context.Context) {
	for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
		e.mu.Lock()
		writing := e.writing
		e.mu.Unlock()
		if !writing {
			return
		}
	}
}
