package up

import (
	"context"
	"fmt"
	"os"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
)

// Line is one thing to show. Exactly one of Event, Output and Note is set.
type Line struct {
	Event  *api.Event
	Output *Output
	Note   *Note
	// Stream is the one that the `log` of the Output's process names.
	Stream Stream
}

// Stream is a standard stream of `coppice up`.
type Stream uint8

// The streams.
const (
	NoStream Stream = iota
	Stdout
	Stderr
)

// slots is how much of the queue a line takes, so that long lines cannot fill the memory.
func (l Line) slots() int {
	switch {
	case l.Note != nil:
		return 0
	case l.Output != nil:
		return 1 + len(l.Output.Text)/slotSize
	}
	return 1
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
	slotSize    = 16 << 10
	// The end of the run waits flushWait for a reader that takes nothing, and flushLimit
	// for one that is slow.
	flushWait  = 5 * time.Second
	flushLimit = time.Minute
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
	// shown gets a token when a line has been shown.
	shown chan struct{}
	done  chan struct{}
	// hurry, if set, has the signals that end the wait for a slow reader.
	hurry <-chan os.Signal
	// abandoned says that the reader is not waited for again.
	abandoned bool
}

func newScreen(show func(Line)) *screen {
	s := &screen{lines: make(chan Line, queuedLines+queuedNotes), slots: make(chan struct{}, queuedLines), done: make(chan struct{})}
	s.shown = make(chan struct{}, 1)
	go func() {
		defer close(s.done)
		for line := range s.lines {
			show(line)
			s.release(line.slots())
			select {
			case s.shown <- struct{}{}:
			default:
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
	for taken := range line.slots() {
		select {
		case s.slots <- struct{}{}:
		case <-ctx.Done():
			s.release(taken)
			return ctx.Err()
		}
	}
	select {
	case s.lines <- line:
		return nil
	case <-ctx.Done():
		s.release(line.slots())
		return ctx.Err()
	}
}

func (s *screen) release(slots int) {
	for range slots {
		<-s.slots
	}
}

// await waits for work that the reader holds up, for as long as that goes on reading:
// the last lines are often the ones that matter. Only the end of the run calls it.
func (s *screen) await(done <-chan struct{}) {
	limit, stalled := time.After(flushLimit), time.NewTimer(flushWait)
	defer stalled.Stop()
	for began := time.Now(); !s.abandoned; {
		select {
		case <-done:
			return
		case <-s.shown:
			stalled.Reset(flushWait)
		case signal := <-s.hurry:
			s.abandoned = insists(signal, began)
		case <-stalled.C:
			s.abandoned = true
		case <-limit:
			s.abandoned = true
		}
	}
}

func (s *screen) close() {
	close(s.lines)
	s.await(s.done)
}
