package up

import (
	"context"
	"fmt"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
)

// Line is one thing to show. Exactly one field is set.
type Line struct {
	Event  *api.Event
	Output *Output
	Note   *Note
}

// Output is a line that a process printed, as it printed it.
type Output struct {
	Time time.Time        `json:"time"`
	Name apptree.Name     `json:"name"`
	Host apptree.HostName `json:"host"`
	Text string           `json:"text"`
}

// Note is something that `coppice up` itself has to say.
type Note struct {
	Time time.Time `json:"time"`
	Text string    `json:"text"`
}

const (
	queuedLines = 256
	queuedNotes = 1024
	// flushWait is how long the end waits for a terminal that does not read.
	flushWait = 2 * time.Second
)

// screen queues lines for a terminal that may be slow. Events and output are stored
// elsewhere, so their senders can wait for room. A note comes from the supervision
// itself, which must never wait: it has room reserved, and is dropped if even that
// is full.
type screen struct {
	lines chan Line
	// slots counts the queued events and output, to keep them out of the room for
	// notes.
	slots chan struct{}
	done  chan struct{}
}

func newScreen(show func(Line)) *screen {
	s := &screen{lines: make(chan Line, queuedLines+queuedNotes), slots: make(chan struct{}, queuedLines), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		for line := range s.lines {
			show(line)
			if line.Note == nil {
				<-s.slots
			}
		}
	}()
	return s
}

func (s *screen) note(format string, args ...any) {
	select {
	case s.lines <- Line{Note: &Note{time.Now().UTC(), fmt.Sprintf(format, args...)}}:
	default:
	}
}

func (s *screen) put(ctx context.Context, line Line) error {
	select {
	case s.slots <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case s.lines <- line:
		return nil
	case <-ctx.Done():
		<-s.slots
		return ctx.Err()
	}
}

func (s *screen) close() {
	close(s.lines)
	select {
	case <-s.done:
	case <-time.After(flushWait):
	}
}
