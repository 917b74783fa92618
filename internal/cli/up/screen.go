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

// screen stands between the supervision and a terminal that may be slow.
// Events and output are kept elsewhere, so they can wait for it; notes never do.
type screen struct {
	lines chan Line
	// places keeps events and output from using the room for notes.
	places chan struct{}
	done   chan struct{}
}

func newScreen(show func(Line)) *screen {
	s := &screen{lines: make(chan Line, queuedLines+queuedNotes), places: make(chan struct{}, queuedLines), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		for line := range s.lines {
			show(line)
			if line.Note == nil {
				<-s.places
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
	case s.places <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case s.lines <- line:
		return nil
	case <-ctx.Done():
		<-s.places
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
