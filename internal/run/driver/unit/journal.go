package unit

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"coppice/internal/sys/plain"
	"coppice/internal/sys/spawn"
)

const (
	// evidenceLimit is how long the report of a crash waits for the journal.
	evidenceLimit = 250 * time.Millisecond
	evidenceLines = 4
	maxQuote      = 280
	// maxRecord is well above journald's default limit for a line, as JSON.
	maxRecord = 4 << 20
	// beginning is the cursor of a unit that has logged nothing yet.
	beginning = "-"
)

// ReadLog returns whole lines of a unit's journal, at most limit bytes of them,
// and the cursor at which to go on. With an empty cursor it begins tailLines
// entries before the end, or at the oldest if tailLines is negative. An entry
// that alone is over the limit is cut short.
func ReadLog(ctx context.Context, unit, cursor string, tailLines, limit int) (data []byte, next string, err error) {
	if err := checkName(unit); err != nil {
		return nil, cursor, err
	}
	if limit <= 0 {
		return nil, cursor, errors.New("the limit on a unit's log must be above zero")
	}
	args := []string{"--unit=" + unit}
	skip := cursor == "" && tailLines == 0
	switch {
	case cursor == "" && tailLines >= 0:
		args = append(args, "--lines="+strconv.Itoa(max(tailLines, 1)))
	case cursor != "" && cursor != beginning:
		args = append(args, "--after-cursor="+cursor)
	}
	if next = cursor; next == "" {
		next = beginning
	}
	err = readJournal(ctx, args, func(e entry) bool {
		line := string(e.Message) + "\n"
		if len(data) > 0 && len(data)+len(line) > limit {
			return false
		}
		if len(line) > limit {
			line = line[:limit-1] + "\n"
		}
		if next = e.Cursor; !skip {
			data = append(data, line...)
		}
		return true
	})
	if err != nil {
		return nil, cursor, fmt.Errorf("cannot read the journal of %s: %w", unit, err)
	}
	return data, next, nil
}

// lastOutput returns a clause that quotes an invocation's last few lines, or "".
func lastOutput(ctx context.Context, invocation string) string {
	ctx, cancel := context.WithTimeout(ctx, evidenceLimit)
	defer cancel()
	var lines []string
	// A crash is reported with whatever the journal gave in time.
	_ = readJournal(ctx, []string{"--lines=" + strconv.Itoa(evidenceLines), "_SYSTEMD_INVOCATION_ID=" + invocation}, func(e entry) bool {
		if line := strings.TrimSpace(plain.Line(string(e.Message))); line != "" {
			lines = append(lines, line)
		}
		return true
	})
	for len(lines) > 1 && len(strings.Join(lines, " | ")) > maxQuote {
		lines = lines[1:]
	}
	if len(lines) == 0 {
		return ""
	}
	return "; last output: " + plain.Clip(strings.Join(lines, " | "), maxQuote)
}

type entry struct {
	Cursor  string  `json:"__CURSOR"`
	Message message `json:"MESSAGE"`
}

// message is a string in the journal's JSON, or an array of bytes if it is not
// printable, or an array of either if the entry has several.
type message []byte

func (m *message) UnmarshalJSON(data []byte) error {
	var text string
	if json.Unmarshal(data, &text) == nil {
		*m = message(text)
		return nil
	}
	if json.Unmarshal(data, (*[]byte)(m)) == nil {
		return nil
	}
	var several []message
	err := json.Unmarshal(data, &several)
	*m = nil
	for i, one := range several {
		if i > 0 {
			*m = append(*m, '\n')
		}
		*m = append(*m, one...)
	}
	return err
}

// readJournal gives journalctl's entries to take, for as long as that returns true.
func readJournal(ctx context.Context, args []string, take func(entry) bool) error {
	child, output, complaint, err := startJournalctl(ctx, args)
	if err != nil {
		return err
	}
	defer output.Close()
	ended := make(chan error, 1)
	go func() {
		defer complaint.Close()
		said, _ := io.ReadAll(io.LimitReader(complaint, maxRecord)) // a part is better than none
		err := child.Wait()
		if err != nil {
			err = fmt.Errorf("journalctl: %w: %s", err, plain.Clip(plain.Line(string(said)), maxQuote))
		}
		ended <- err
	}()
	defer child.Kill()
	// One that hangs on a disk may outlive the kill.
	defer context.AfterFunc(ctx, func() { output.Close() })()
	if more, err := scanEntries(output, take); more || err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func startJournalctl(ctx context.Context, args []string) (child *spawn.Child, output, complaint *os.File, err error) {
	path, err := exec.LookPath("journalctl")
	if err != nil {
		return nil, nil, nil, err
	}
	output, stdout, err := os.Pipe()
	if err != nil {
		return nil, nil, nil, err
	}
	defer stdout.Close()
	complaint, stderr, err := os.Pipe()
	if err == nil {
		defer stderr.Close()
		args = append([]string{"journalctl", "--quiet", "--no-pager", "--all", "--output=json", "--output-fields=MESSAGE"}, args...)
		child, err = spawn.Program{Path: path, Args: args, Files: []*os.File{nil, stdout, stderr}}.Start(ctx)
	}
	if err != nil {
		output.Close()
		complaint.Close()
	}
	return child, output, complaint, err
}

func scanEntries(output io.Reader, take func(entry) bool) (more bool, err error) {
	lines := bufio.NewReader(output)
	for {
		record, err := readRecord(lines)
		if errors.Is(err, io.EOF) {
			return false, nil
		}
		var e entry
		if err == nil {
			e, err = parseEntry(record)
		}
		if err != nil || !take(e) {
			return true, err
		}
	}
}

// readRecord returns one line. Of a huge one it drops the middle.
func readRecord(lines *bufio.Reader) (record []byte, err error) {
	const edge = 4096
	for {
		part, err := lines.ReadSlice('\n')
		if record = append(record, part...); len(record) > maxRecord {
			// The NUL keeps it from passing for whole.
			record = append(append(record[:edge], 0), record[len(record)-edge:]...)
		}
		if !errors.Is(err, bufio.ErrBufferFull) {
			return record, err
		}
	}
}

// parseEntry gets past a huge entry too, or a reader would be stuck before it for good.
func parseEntry(record []byte) (e entry, err error) {
	if err = json.Unmarshal(record, &e); err == nil {
		return e, nil
	}
	_, rest, found := bytes.Cut(record, []byte(`"__CURSOR":"`))
	if cursor, _, whole := bytes.Cut(rest, []byte(`"`)); found && whole {
		return entry{string(cursor), message("(an entry too large to show)")}, nil
	}
	return e, err
}
