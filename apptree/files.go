package apptree

import (
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
)

// EnvFile is one entry of the key `env_file`.
type EnvFile struct {
	Path string `cbor:"1,keyasint,omitempty"`
	// Optional, a "-" before the path, lets the file be missing.
	Optional bool `cbor:"2,keyasint,omitempty"`
}

// What a Log with a zero MaxSize or Files means.
const (
	DefaultLogSize  = 10 << 20
	DefaultLogFiles = 4
)

// As a Log's File, these keep the output in the monitor's state folder, and also pass it
// on to that stream of `coppice up` or of the monitor.
const (
	LogStdout = "/dev/stdout"
	LogStderr = "/dev/stderr"
)

// Log holds the key `log`. A field that has its default is zero.
type Log struct {
	// File is empty for a file in the monitor's state folder.
	File string `cbor:"1,keyasint,omitempty"`
	// MaxSize bounds each file, in bytes.
	MaxSize int64 `cbor:"2,keyasint,omitempty"`
	// Files counts the current file and the older ones that are kept.
	Files int `cbor:"3,keyasint,omitempty"`
}

const (
	minLogSize  = 4 << 10
	maxOldLogs  = 100
	highestMask = 0o777
)

var logSection = section{keys: []string{"file", "max_size", "keep"}}

func readLog(r *reader, v value) Log {
	if _, isText := v.data.(string); isText {
		return Log{File: readLogFile(r, v)}
	}
	if !v.isTable() {
		r.faults.wrongType(v, `a file name in quotes, or a table such as { max_size = "10MiB", keep = 3 }`)
		return Log{}
	}
	t := r.table(v, logSection)
	var log Log
	keep := DefaultLogFiles - 1
	optional(r, t, "file", &log.File, readLogFile)
	optional(r, t, "max_size", &log.MaxSize, (*reader).size)
	optional(r, t, "keep", &keep, countFrom(0))
	if log.MaxSize > 0 && log.MaxSize < minLogSize {
		r.faults.refuse(t.field("max_size"), "the size is too small; use at least %dKiB", minLogSize>>10)
	}
	if keep > maxOldLogs {
		r.faults.refuse(t.field("keep"), "%d files are too many; keep at most %d, and raise max_size", keep, maxOldLogs)
	}
	if log.MaxSize == DefaultLogSize {
		log.MaxSize = 0
	}
	if keep+1 != DefaultLogFiles {
		log.Files = keep + 1
	}
	return log
}

// readLogFile gives all the names of a standard stream one spelling. It refuses other
// descriptors, since the monitor follows no link to a log.
func readLogFile(r *reader, v value) string {
	file := r.singleLine(v)
	clean := path.Clean(file)
	descriptor := ""
	if slices.Contains([]string{"/dev/fd", "/proc/self/fd", "/proc/1/fd"}, path.Dir(clean)) {
		descriptor = path.Base(clean)
	}
	switch {
	case clean == LogStdout, descriptor == "1":
		r.lenient = true
		return LogStdout
	case clean == LogStderr, descriptor == "2":
		r.lenient = true
		return LogStderr
	case descriptor != "":
		r.faults.refuse(v, "%s is not a file that can be written and rotated; name a file, %q or %q", quote(file), LogStdout, LogStderr)
	}
	return file
}

func readEnvFiles(r *reader, v value) []EnvFile {
	items, isArray := v.items()
	if !isArray {
		items = []value{v}
	}
	var files []EnvFile
	for _, item := range items {
		file, optional := strings.CutPrefix(r.singleLine(item), "-")
		if optional && file == "" {
			r.faults.refuse(item, `"-" names no file; write the path after it`)
		}
		files = append(files, EnvFile{Path: file, Optional: optional})
	}
	return files
}

func readEnvFormat(r *reader, v value) (dotenv bool) {
	r.lenient = true
	return wordOf("systemd", "dotenv")(r, v) == "dotenv"
}

// readUmask takes no number: 22 and 0o22 differ, and the reader cannot tell which was written.
func readUmask(r *reader, v value) *fs.FileMode {
	text, isText := v.data.(string)
	if !isText {
		r.faults.wrongType(v, `octal digits in quotes, such as "027"`)
		return nil
	}
	bits, err := strconv.ParseUint(text, 8, 32)
	if err != nil || bits > highestMask {
		r.faults.refuse(v, `%s is not a umask; write octal digits from "000" to "777"`, quote(text))
		return nil
	}
	mask := fs.FileMode(bits)
	return &mask
}
