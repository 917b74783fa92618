package apptrace

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// Compact keeps of each copy's ticks only the first and the last, which is
// enough to show any two copies that overlap.
func (t Trace) Compact() Trace {
	first, last := map[copyID]int{}, map[copyID]int{}
	for i, e := range t {
		if id := e.copyID(); e.Event == Alive {
			if _, seen := first[id]; !seen {
				first[id] = i
			}
			last[id] = i
		}
	}
	var kept Trace
	for i, e := range t {
		if id := e.copyID(); e.Event != Alive || first[id] == i || last[id] == i {
			kept = append(kept, e)
		}
	}
	return kept
}

// Tail follows a trace, and reads each line only once.
type Tail struct {
	Path string
	// Consume gives back the disk space of what has been read, for a long run.
	// Nothing else can read the file then.
	Consume bool

	offset int64
	kept   Trace
}

// Read returns all that has been written so far, compacted. A missing file is an empty trace.
func (t *Tail) Read() (Trace, error) {
	file, err := os.OpenFile(t.Path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return t.kept, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.NewSectionReader(file, t.offset, math.MaxInt64-t.offset))
	if err != nil {
		return nil, err
	}
	fresh, err := parseAll(t.Path, string(text))
	if err != nil {
		return nil, err
	}
	t.offset += int64(bytes.LastIndexByte(text, '\n') + 1)
	t.kept = slices.Concat(t.kept, fresh).sorted().Compact()
	if t.Consume {
		// A file system without holes only costs space.
		_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, t.offset)
	}
	return t.kept, nil
}
