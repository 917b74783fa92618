// Package importer turns a supervisord configuration or a Procfile into a
// definition, and lists what it could not carry over.
//
// The result always passes apptree.Parse, and nothing is dropped silently: each
// setting is carried over, or gets a Note. The importer's own environment is never
// read, and no note or fault shows a variable's value.
//
// `coppice import` calls Import, which has three stages. A converter for the format
// (supervisord.go, procfile.go) makes a tree of nodes. assignNames makes their names
// valid and distinct. render writes them as TOML.
//
// To carry over another option of supervisord, take it from its section in a method
// of processOptions. An option that nothing takes is listed as left out.
package importer

import (
	"fmt"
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
	// Action says that the user has something to do or to check before relying on the result.
	Action bool `json:"action"`
}

// String returns "file:line: message", safe for a terminal or a comment.
func (n Note) String() string { return plain.Line(fmt.Sprintf("%s:%d: %s", n.File, n.Line, n.Message)) }

// Result is a valid definition, which has its Notes as comments too.
type Result struct {
	Format Format `json:"format"`
	TOML   string `json:"toml"`
	Notes  []Note `json:"notes"`
}

// Import converts a file. given has values for supervisord's expansions, such as
// ENV_HOME; the environment is never read. Faults in the files are apptree.Errors.
func Import(path string, given map[string]string) (*Result, error) {
	r := newReport()
	files := &fileReader{report: r}
	text, err := files.readText(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the file to import: %w", err)
	}
	if err := r.err(); err != nil {
		return nil, err
	}
	var roots []*node
	format := Procfile
	if isINI(text) {
		format, roots = Supervisord, convertSupervisord(r, files, given, path, text)
	} else {
		roots = convertProcfile(r, given, path, text)
	}
	if err := r.err(); err != nil {
		return nil, err
	}
	assignNames(r, roots)
	notes := r.sortedNotes()
	toml, origins := render(path, roots, notes)
	if _, err := apptree.Parse(path, []byte(toml)); err != nil {
		return nil, r.traceBack(err, origins)
	}
	return &Result{Format: format, TOML: toml, Notes: notes}, nil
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
