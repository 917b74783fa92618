package importer

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

const (
	maxIncludes = 1_000
	// maxListed bounds the folder entries that globs look at.
	maxListed = 100_000
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// fileReader reads the files of one import. It bounds their total size, and the
// number of folder entries that patterns look at.
type fileReader struct {
	report *report
	// read counts bytes, and listed folder entries.
	read, listed int
}

// exhausted reports whether the files so far are too large, which has been reported.
func (f *fileReader) exhausted() bool { return f.read > maxBytes }

// readText returns a file as UTF-8 with LF line ends. Content that is not text, or
// is too large, is reported as a fault and gives "".
func (f *fileReader) readText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, int64(maxBytes-f.read+1)))
	if err != nil {
		return "", err
	}
	if f.read += len(data); f.exhausted() {
		f.report.fail(place{path, 1}, "the files to import are larger than %d MiB together; import fewer at a time", maxBytes>>20)
		return "", nil
	}
	return f.decode(path, data), nil
}

func (f *fileReader) decode(path string, data []byte) string {
	// Recognise UTF-16 by its byte order mark, or by the zero half of a first ASCII
	// character. The padding makes a short file look like neither.
	head := append(slices.Clone(data[:min(len(data), 4)]), 1, 1, 1, 1)
	little := head[0] == 0xff && head[1] == 0xfe || head[0] != 0 && head[1] == 0
	big := head[0] == 0xfe && head[1] == 0xff || head[0] == 0 && head[1] != 0
	if head[0] == 0 && head[1] == 0 || little && head[2] == 0 && head[3] == 0 {
		f.report.fail(place{path, 1}, "the file is encoded as UTF-32, or is not text; save it as UTF-8")
		return ""
	}
	if little || big {
		codec := unicode.UTF16(unicode.Endianness(little), unicode.IgnoreBOM)
		decoded, _ := codec.NewDecoder().Bytes(data)
		// The decoder replaces damage with U+FFFD and reports no error, so encode the
		// result again and compare.
		if again, err := codec.NewEncoder().Bytes(decoded); err != nil || !bytes.Equal(again, data) {
			before, _, _ := bytes.Cut(decoded, []byte("\ufffd"))
			f.report.fail(place{path, 1 + bytes.Count(before, []byte("\n"))}, "the file is UTF-16, but damaged here; save it as UTF-8")
			return ""
		}
		data = decoded
	}
	text := lineEnds.Replace(strings.TrimLeft(string(data), "\ufeff"))
	for at, line := range lines(path, text) {
		switch {
		case strings.Contains(line, "\x00"):
			f.report.fail(at, "the file holds a NUL byte, so it is damaged or not text; save it as UTF-8")
			return ""
		case !utf8.ValidString(line):
			f.report.fail(at, "this line is not UTF-8, but probably Latin-1, Windows-1252 or another code page; save the file as UTF-8")
			return ""
		}
	}
	return text
}

func lines(path, text string) func(func(place, string) bool) {
	return func(yield func(place, string) bool) {
		at := place{file: path}
		for line := range strings.SplitSeq(text, "\n") {
			if at.line++; !yield(at, line) {
				return
			}
		}
	}
}

// glob matches as a shell does, in order of name. Unlike filepath.Glob it is
// bounded, skips hidden files, and gives no meaning to special characters in base.
func (f *fileReader) glob(at place, base, pattern string) []string {
	if filepath.IsAbs(pattern) {
		base = "/"
	}
	paths := []string{base}
	for part := range strings.SplitSeq(pattern, "/") {
		var next []string
		for _, dir := range paths {
			if strings.ContainsAny(part, "*?[") {
				next = append(next, f.matches(at, dir, part)...)
			} else {
				next = append(next, filepath.Join(dir, part))
			}
		}
		paths = next
	}
	return slices.DeleteFunc(paths, func(path string) bool {
		_, err := os.Lstat(path)
		return os.IsNotExist(err)
	})
}

func (f *fileReader) matches(at place, dir, part string) (paths []string) {
	if info, err := os.Stat(dir); f.listed > maxListed || err == nil && !info.IsDir() || os.IsNotExist(err) {
		return nil
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		f.report.fail(at, "cannot look for files to include (%v); run this as a user who may read them", err)
	}
	if f.listed += len(entries); f.listed > maxListed {
		f.report.fail(at, "the patterns lead through more than %d files; make them narrower", maxListed)
		return nil
	}
	pattern := strings.NewReplacer("[!", "[^", `\`, `\\`).Replace(part)
	for _, entry := range entries {
		matched, err := filepath.Match(pattern, entry.Name())
		if err != nil {
			f.report.fail(at, "%s is not a pattern; close each [ with ]", show(part))
			return nil
		}
		if matched && (entry.Name()[0] != '.' || part[0] == '.') {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths
}
