package output

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// Position is a place in a rotated log. The zero value stands for its last lines.
type Position struct {
	Begun bool `json:"begun,omitempty"`
	// Inode and Born name a file whatever it is renamed to. A new file often
	// gets the inode of one that was rotated away.
	Inode  uint64 `json:"inode,omitempty"`
	Born   int64  `json:"born,omitempty"`
	Offset int64  `json:"offset,omitempty"`
}

// part is one open file of a log.
type part struct {
	*os.File
	start Position
	size  int64
}

// Read returns at most limit bytes of a log, and where to go on. From the zero
// Position it begins tailLines before the end, or at the very start if that is
// negative. A reader whose file was rotated away goes on with the oldest one.
func Read(to Target, from Position, tailLines, limit int) ([]byte, Position, error) {
	parts, err := openConsistent(to)
	defer closeAll(parts)
	if err != nil {
		return nil, from, err
	}
	if len(parts) == 0 {
		from.Begun = true
		return nil, from, checkCreatable(to.Path)
	}
	at, offset := 0, int64(0)
	if found := slices.IndexFunc(parts, func(p part) bool { return p.holds(from) }); found >= 0 {
		at, offset = found, from.Offset
	} else if !from.Begun && tailLines >= 0 {
		if at, offset, err = findTail(parts, tailLines); err != nil {
			return nil, from, err
		}
	}
	var data []byte
	for ; ; at, offset = at+1, 0 {
		p := parts[at]
		chunk := make([]byte, max(0, min(int64(limit-len(data)), p.size-offset)))
		n, err := p.ReadAt(chunk, offset)
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, from, err
		}
		data = append(data, chunk[:n]...)
		if len(data) >= limit || at == len(parts)-1 {
			p.start.Offset = offset + int64(n)
			return data, p.start, nil
		}
	}
}

// checkCreatable explains a log that has no file. It returns nil if the job has just
// printed nothing, and an error if the file cannot be created.
func checkCreatable(path string) error {
	for dir := filepath.Dir(path); ; dir = filepath.Dir(dir) {
		switch err := unix.Access(dir, unix.W_OK); {
		case err == nil:
			return nil
		case !errors.Is(err, unix.ENOENT) || dir == filepath.Dir(dir):
			return fmt.Errorf("output is dropped, because the monitor cannot create %s: %w; let it write to %s, or change `log`", path, err, dir)
		}
	}
}

func (p part) holds(at Position) bool {
	return at.Begun && at.Inode == p.start.Inode && at.Born == p.start.Born && at.Offset >= 0 && at.Offset <= p.size
}

// findTail returns the part and the offset at which the last lines begin.
func findTail(parts []part, lines int) (at int, offset int64, err error) {
	if last := len(parts) - 1; lines == 0 {
		return last, parts[last].size, nil
	}
	buf := make([]byte, readSize)
	final := true
	for at, p := range slices.Backward(parts) {
		for end := p.size; end > 0; end -= readSize {
			start := max(0, end-readSize)
			n, err := p.ReadAt(buf[:end-start], start)
			if err != nil && !errors.Is(err, io.EOF) {
				return 0, 0, err
			}
			chunk := buf[:n]
			if final {
				// The very last byte ends a line, and begins none.
				chunk, final = chunk[:max(0, n-1)], false
			}
			for i := bytes.LastIndexByte(chunk, '\n'); i >= 0; i = bytes.LastIndexByte(chunk[:i], '\n') {
				if lines--; lines == 0 {
					return at, start + int64(i) + 1, nil
				}
			}
		}
	}
	return 0, 0, nil
}

// openConsistent opens a log's files until two attempts in a row find the same ones,
// since a rotation during an attempt can hide a file. The sizes are the last attempt's.
func openConsistent(to Target) ([]part, error) {
	const tries = 20
	earlier, err := openParts(to)
	for try := 0; err == nil; try++ {
		var parts []part
		parts, err = openParts(to)
		closeAll(earlier)
		if slices.EqualFunc(earlier, parts, func(a, b part) bool { return a.Name() == b.Name() && a.start == b.start }) {
			return parts, err
		}
		if earlier = parts; try == tries {
			err = fmt.Errorf("%s is rotated faster than it can be read; raise the log's max_size", to.Path)
		}
	}
	return earlier, err
}

// openParts returns the files that exist, oldest first.
func openParts(to Target) ([]part, error) {
	var parts []part
	for age := to.Files - 1; age >= 0; age-- {
		p, err := openPart(to.pathOfAge(age))
		if err == nil {
			parts = append(parts, p)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return parts, err
		}
	}
	return parts, nil
}

func openPart(path string) (part, error) {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return part{}, fmt.Errorf("%s is not a plain file, so it keeps no output; change `log`", path)
	}
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
	if err != nil {
		return part{}, err
	}
	var stat unix.Statx_t
	if err := unix.Statx(int(file.Fd()), "", unix.AT_EMPTY_PATH, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &stat); err != nil {
		file.Close()
		return part{}, &os.PathError{Op: "statx", Path: path, Err: err}
	}
	born := stat.Btime.Sec*1e9 + int64(stat.Btime.Nsec)
	return part{File: file, start: Position{Begun: true, Inode: stat.Ino, Born: born}, size: int64(stat.Size)}, nil
}

func closeAll(parts []part) {
	for _, p := range parts {
		p.Close()
	}
}
