package importer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"coppice/apptree"
	"coppice/internal/sys/plain"
)

// place is a line of an imported file.
type place struct {
	file string
	line int
}

// report collects what an import has to tell the user: notes on what works
// differently, and faults, any of which fails the import. It holds each message
// once, however many processes come from its line, and at most maxFaults faults.
type report struct {
	notes  []Note
	noted  map[Note]bool
	faults apptree.Errors
}

func newReport() *report { return &report{notes: []Note{}, noted: map[Note]bool{}} }

func (r *report) faultCount() int { return len(r.faults) }

// sortedNotes returns the notes by file and line.
func (r *report) sortedNotes() []Note {
	slices.SortStableFunc(r.notes, func(a, b Note) int { return cmp.Or(cmp.Compare(a.File, b.File), a.Line-b.Line) })
	return r.notes
}

// err returns the faults by file and line, or nil if there is none.
func (r *report) err() error {
	if len(r.faults) == 0 {
		return nil
	}
	slices.SortStableFunc(r.faults, func(a, b apptree.Error) int { return cmp.Or(cmp.Compare(a.File, b.File), a.Line-b.Line) })
	return r.faults
}

// note tells of a difference that most users can leave as it is.
func (r *report) note(at place, format string, args ...any) {
	r.add(Note{File: at.file, Line: at.line, Message: fmt.Sprintf(format, args...)})
}

// urge tells of a difference that the user has to act on, or at least to check.
func (r *report) urge(at place, format string, args ...any) {
	r.add(Note{File: at.file, Line: at.line, Message: fmt.Sprintf(format, args...), Action: true})
}

func (r *report) add(n Note) {
	if !r.noted[n] {
		r.noted[n] = true
		r.notes = append(r.notes, n)
	}
}

func (r *report) fail(at place, format string, args ...any) {
	if fault := (apptree.Error{File: at.file, Line: at.line, Message: fmt.Sprintf(format, args...)}); len(r.faults) < maxFaults && !slices.Contains(r.faults, fault) {
		r.faults = append(r.faults, fault)
	}
}

// traceBack turns the faults that apptree found in the written definition into
// faults at the imported lines that they came from. origins has such a line for each
// line of the definition.
func (r *report) traceBack(err error, origins []place) error {
	var faults apptree.Errors
	if !errors.As(err, &faults) {
		return err
	}
	for _, fault := range faults {
		r.fail(origins[min(fault.Line, len(origins))-1], "this makes no valid definition: %s", fault.Message)
	}
	return r.faults
}

// processBudget bounds the processes of one import, which numprocs can multiply.
type processBudget struct {
	report *report
	used   int
}

// admit counts more processes, and reports whether all so far are within the bound.
func (b *processBudget) admit(at place, processes int) bool {
	if b.used += processes; b.used > maxProcesses {
		b.report.fail(at, "this makes more than %d processes; import fewer at a time", maxProcesses)
	}
	return b.used <= maxProcesses
}

// showPath is show for a path or a pattern, whose end matters most.
func showPath(path string) string { return strconv.Quote(plain.Clip(path, 4096)) }

// show quotes a user's text for a message.
func show(text string) string { return strconv.Quote(plain.Clip(text, 100)) }
