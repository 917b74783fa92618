package unit

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"coppice/apptree"
	"coppice/internal/run/detail"
	"coppice/internal/run/driver"
	"coppice/internal/sys/plain"
	"coppice/internal/sys/spawn"
)

const (
	// evidenceLimit is how long the report of a crash waits for the journal.
	evidenceLimit = 250 * time.Millisecond
	evidenceLines = 4
	maxComplaint  = 280
	// maxRecord is well above journald's default limit for a line, as JSON.
	maxRecord = 4 << 20
	// beginning is the cursor of a unit that has logged nothing yet.
	beginning = "-"
)

// ReadLog reads the unit's journal.
func (*units) ReadLog(ctx context.Context, spec *apptree.Process, request driver.LogRequest) (piece driver.LogPiece, err error) {
	const longestLine = 48 << 10 // journald cuts longer ones
	piece.Next = request.From
	piece.Data, piece.Next.Journal, err = readLog(ctx, spec.Unit, request.From.Journal, request.TailLines, request.Limit)
	// With this little room left, the next entry may not have fitted.
	piece.More = len(piece.Data) >= max(request.Limit-longestLine, 1)
	return piece, err
}

// readLog returns whole lines of a unit's journal, at most limit bytes of them,
// and the cursor at which to go on. With an empty cursor it begins tailLines
// entries before the end, or at the oldest if tailLines is negative. An entry
// that alone is over the limit is cut short.
func readLog(ctx context.Context, unit, cursor string, tailLines, limit int) (data []byte, next string, err error) {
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
	if len(lines) == 0 {
		return ""
	}
	return "; last output: " + detail.Quote(lines)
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

// errEnough ends a read of the journal early.
var errEnough = errors.New("no more entries are wanted")

// readJournal gives journalctl's entries to take, for as long as that returns true.
func readJournal(ctx context.Context, args []string, take func(entry) bool) error {
	path, err := exec.LookPath("journalctl")
	if err != nil {
		return err
	}
	args = append([]string{"journalctl", "--quiet", "--no-pager", "--all", "--output=json", "--output-fields=MESSAGE"}, args...)
	complaint := &spawn.Head{Limit: maxRecord}
	err = spawn.Program{Path: path, Args: args}.Run(ctx, spawn.Streams{
		Errors: complaint, Read: func(output io.Reader) error { return scanEntries(output, take) },
	})
	if _, failed := errors.AsType[*spawn.ExitError](err); failed {
		return fmt.Errorf("journalctl: %w: %s", err, plain.Clip(plain.Line(complaint.String()), maxComplaint))
	} else if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

func scanEntries(output io.Reader, take func(entry) bool) error {
	lines := bufio.NewReader(output)
	for {
		record, err := readRecord(lines)
		if errors.Is(err, io.EOF) {
			return nil
		}
		var e entry
		if err == nil {
			e, err = parseEntry(record)
		}
		if err != nil {
			return err
		}
		if !take(e) {
			return errEnough
		}
	}
}

// readRecord returns one line. Of a huge one it drops the middle.
func readRecord(lines *bufio.Reader) (record []byte, err error) {
	const edge = 4096
	for {
		part, err := lines.ReadSlice('\n')
		if record = append(record, part...); len(record) > maxRecord {
			// The NUL makes the shortened line invalid as JSON.
			record = append(append(record[:edge], 0), record[len(record)-edge:]...)
		}
		if !errors.Is(err, bufio.ErrBufferFull) {
			return record, err
		}
	}
}

// parseEntry returns the cursor even of a shortened entry, so that a reader can get past it.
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
