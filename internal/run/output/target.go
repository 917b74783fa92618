package output

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Target says where a log is kept, and how much of it.
type Target struct {
	Path string
	// MaxSize bounds each file.
	MaxSize int64
	// Files counts the current file and the older ones, which end in .1, .2 and so on.
	Files int
	// Echo, if set, gets the output too, as that of the process Name.
	Echo *Echo
	Name string
}

func (t Target) pathOfAge(age int) string {
	if age == 0 {
		return t.Path
	}
	return fmt.Sprintf("%s.%d", t.Path, age)
}

// append writes data, and rotates the files when the current one is full. It splits
// a line only if that is longer than a whole file.
func (t Target) append(data []byte) error {
	for len(data) > 0 {
		var size int64
		info, err := os.Lstat(t.Path)
		if err == nil && !info.Mode().IsRegular() {
			return t.write(data) // such as /dev/null, which must never be renamed
		} else if err == nil {
			size = info.Size()
		}
		fits := data
		if room := max(0, t.MaxSize-size); int64(len(data)) > room {
			if fits = data[:bytes.LastIndexByte(data[:room], '\n')+1]; len(fits) == 0 && size == 0 {
				fits = data[:room]
			}
		}
		if len(fits) == 0 {
			err = t.rotate()
		} else {
			err = t.write(fits)
		}
		if err != nil {
			return err
		}
		data = data[len(fits):]
	}
	return nil
}

// write follows no link, since the folder may belong to the job's user, and
// waits for no reader of a FIFO.
func (t Target) write(data []byte) error {
	const flags = os.O_WRONLY | os.O_APPEND | os.O_CREATE | unix.O_NOCTTY | unix.O_NOFOLLOW | unix.O_NONBLOCK
	file, err := os.OpenFile(t.Path, flags, 0o600)
	if errors.Is(err, fs.ErrNotExist) && os.MkdirAll(filepath.Dir(t.Path), 0o750) == nil {
		file, err = os.OpenFile(t.Path, flags, 0o600)
	}
	if errors.Is(err, unix.ELOOP) {
		return fmt.Errorf("%s is a symbolic link, which is not followed; let `log` name the file itself", t.Path)
	}
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Close())
}

func (t Target) rotate() error {
	if t.Files <= 1 {
		return os.Remove(t.Path)
	}
	for age := t.Files - 1; age > 0; age-- {
		if err := os.Rename(t.pathOfAge(age-1), t.pathOfAge(age)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
