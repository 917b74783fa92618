package up

import (
	"fmt"
	"io/fs"
	"os"
)

const pieceSize = 64 << 10

// tail is a reading position in a log that is rotated to PATH.1, PATH.2 and so on.
// It keeps no file open, since there may be thousands of logs.
type tail struct {
	path string
	// file is nil before the first piece of a new log.
	file    fs.FileInfo
	offset  int64
	partial []byte
	// skipped says that the file was rotated away before it was read to its end.
	skipped bool
}

func tailFromEnd(path string) *tail {
	t := &tail{path: path}
	if info, err := os.Stat(path); err == nil {
		t.file, t.offset = info, info.Size()
	}
	return t
}

// next returns the next piece, or nothing at the end. It looks for its file from the
// newest name to the oldest. When it has read that file to the end, or cannot find
// it, it goes on with the next newer one.
func (t *tail) next() []byte {
	var newer fs.FileInfo
	for age := 0; ; age++ {
		piece, info, err := t.readIfCurrent(age)
		switch {
		case err != nil && age == 0: // in the midst of a rotation
		case err != nil && newer == nil:
			return nil
		case err == nil && !os.SameFile(info, t.file):
			newer = info
		case len(piece) > 0 || newer == nil:
			t.offset += int64(len(piece))
			return piece
		default: // at the end of our file, or that is gone
			// A log that keeps no older file loses ours at each rotation, however much was read.
			t.skipped = t.skipped || err != nil && t.file != nil && age > 1
			t.file, t.offset, newer, age = newer, 0, nil, -1
		}
	}
}

// readIfCurrent looks at the log that was rotated age times, and reads a piece if
// that is the tail's file.
func (t *tail) readIfCurrent(age int) (piece []byte, info fs.FileInfo, err error) {
	path := t.path
	if age > 0 {
		path = fmt.Sprintf("%s.%d", path, age)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer file.Close()
	if info, err = file.Stat(); err != nil || !os.SameFile(info, t.file) {
		return nil, info, err
	}
	if info.Size() < t.offset { // somebody emptied it
		t.offset = 0
	}
	piece = make([]byte, min(pieceSize, info.Size()-t.offset))
	n, _ := file.ReadAt(piece, t.offset) // the next change tries again
	return piece[:n], info, nil
}
