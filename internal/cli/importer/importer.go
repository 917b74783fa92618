// Package importer turns a supervisord configuration or a Procfile into a
// definition, and lists what it could not carry over.
package importer

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"coppice/apptree"
	"coppice/internal/sys/plain"
)

// Format is a kind of file that can be imported.
type Format string

// The formats.
const (
	Supervisord Format = "supervisord"
	Procfile    Format = "procfile"
)

const (
	maxProcesses = 10_000
	maxFaults    = 100
	// maxBytes bounds the files together, and also what they expand to.
	maxBytes = apptree.MaxFileBytes
)

// Note is something that was left out, or works differently. It holds no value of a variable.
type Note struct {
	File    string `json:"file"`
	Line    int    `json:"line"`
	Message string `json:"message"`
}

// String returns "file:line: message", safe for a terminal or a comment.
func (n Note) String() string { return plain.Line(fmt.Sprintf("%s:%d: %s", n.File, n.Line, n.Message)) }

// Result is a valid definition, which has its Notes as comments too.
type Result struct {
	Format Format `json:"format"`
	TOML   string `json:"toml"`
	Notes  []Note `json:"notes"`
}

// place is a line of an imported file.
type place struct {
	file string
	line int
}

// conversion is one run of Import.
type conversion struct {
	// given holds the values of expansions that the user supplied.
	given  map[string]string
	notes  []Note
	faults apptree.Errors
	said   map[Note]bool
	// workDir is where supervisord runs, if its file says so.
	workDir string
	// What has been used of the bounds.
	read, expanded, listed, processes int
}

// Import converts a file. given has values for supervisord's expansions, such as
// ENV_HOME; the environment is never read. Faults in the files are apptree.Errors.
func Import(path string, given map[string]string) (*Result, error) {
	c := &conversion{given: given, notes: []Note{}, said: map[Note]bool{}}
	text, err := c.readText(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the file to import: %w", err)
	}
	if len(c.faults) > 0 {
		return nil, c.faults
	}
	format, convert := Procfile, c.procfile
	if isINI(text) {
		format, convert = Supervisord, c.supervisord
	}
	roots := convert(path, text)
	if len(c.faults) > 0 {
		slices.SortStableFunc(c.faults, func(a, b apptree.Error) int { return cmp.Or(cmp.Compare(a.File, b.File), a.Line-b.Line) })
		return nil, c.faults
	}
	c.name(roots)
	slices.SortStableFunc(c.notes, func(a, b Note) int { return cmp.Or(cmp.Compare(a.File, b.File), a.Line-b.Line) })
	toml, origins := render(path, roots, c.notes)
	if _, err := apptree.Parse(path, []byte(toml)); err != nil {
		return nil, c.traceBack(err, origins)
	}
	return &Result{Format: format, TOML: toml, Notes: c.notes}, nil
}

// traceBack moves the faults of the definition to the lines that it was made from.
func (c *conversion) traceBack(err error, origins []place) error {
	var faults apptree.Errors
	if !errors.As(err, &faults) {
		return err
	}
	for _, fault := range faults {
		c.fail(origins[min(fault.Line, len(origins))-1], "this makes no valid definition: %s", fault.Message)
	}
	return c.faults
}

// isINI looks for a section, with which no line of a Procfile can begin.
func isINI(text string) bool {
	for line := range strings.Lines(text) {
		if strings.HasPrefix(strings.TrimSpace(line), "[") {
			return true
		}
	}
	return false
}

// note and fail say a thing once, however many processes come from the line.
func (c *conversion) note(at place, format string, args ...any) {
	if n := (Note{at.file, at.line, fmt.Sprintf(format, args...)}); !c.said[n] {
		c.said[n] = true
		c.notes = append(c.notes, n)
	}
}

func (c *conversion) fail(at place, format string, args ...any) {
	if fault := (apptree.Error{File: at.file, Line: at.line, Message: fmt.Sprintf(format, args...)}); len(c.faults) < maxFaults && !slices.Contains(c.faults, fault) {
		c.faults = append(c.faults, fault)
	}
}

func (c *conversion) admit(at place, processes int) bool {
	if c.processes += processes; c.processes > maxProcesses {
		c.fail(at, "this makes more than %d processes; import fewer at a time", maxProcesses)
	}
	return c.processes <= maxProcesses
}

// folderOf is absolute, so that the definition can be saved anywhere.
func folderOf(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	return filepath.Dir(path)
}

// show quotes a user's text for a message.
func show(text string) string { return strconv.Quote(plain.Clip(text, 100)) }
