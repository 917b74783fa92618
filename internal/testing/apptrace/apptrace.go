// Package apptrace reads the trace: the file to which every copy of the test application
// (./app) appends the steps of its life. It lets a test judge Coppice by what the
// applications saw, not by what Coppice reports.
//
// All copies on all test hosts write one file by one clock, so the order of the
// entries is the true order of the events. Tests read it through package testapps;
// the chaos run and the benchmark call this package directly.
//
// A line holds, between tabs: CLOCK_MONOTONIC in nanoseconds, host, name,
// incarnation, pid and event.
package apptrace

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Event is what happened to a copy of the application.
type Event string

// The events.
const (
	Start    Event = "start"
	Ready    Event = "ready"
	Alive    Event = "alive"    // at each tick, from the application or its orphan
	Stopping Event = "stopping" // a stop signal arrived
	Stop     Event = "stop"     // about to exit
	Orphan   Event = "orphan"   // from the detached grandchild, once
)

var events = []Event{Start, Ready, Alive, Stopping, Stop, Orphan}

// Entry is one line.
type Entry struct {
	// Time is on the clock of Now, which all test hosts share.
	Time        time.Duration
	Host        string
	Name        string
	Incarnation uint64
	// PID is as the entry's host sees it.
	PID   int
	Event Event
}

func (e Entry) String() string {
	return fmt.Sprintf("%.6f %s %s (incarnation %d, pid %d on %s)", e.Time.Seconds(), e.Name, e.Event, e.Incarnation, e.PID, e.Host)
}

// Trace holds entries in order of time.
type Trace []Entry

func (t Trace) String() string {
	var text strings.Builder
	for _, e := range t {
		fmt.Fprintln(&text, e)
	}
	return text.String()
}

// Now returns a mark to give to Since, or to subtract from an entry's time.
func Now() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		panic("apptrace: cannot read CLOCK_MONOTONIC: " + err.Error())
	}
	return time.Duration(now.Nano())
}

// Program is the name under which the application is built.
const Program = "trace-app"

// Build compiles the application into dir and returns its path. The working
// directory must be inside the module.
func Build(dir string) (string, error) {
	path, err := filepath.Abs(filepath.Join(dir, Program))
	if err != nil {
		return "", err
	}
	build := exec.Command("go", "build", "-buildvcs=false", "-o", path, "coppice/internal/testing/apptrace/app")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the trace application: %w\n%s", err, output)
	}
	return path, nil
}

// Read returns what has been written so far. A missing file is an empty trace,
// and a line that is still being written is left out.
func Read(path string) (Trace, error) {
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return parseAll(path, string(text))
}

func parseAll(path, text string) (Trace, error) {
	var t Trace
	for line := range strings.Lines(text) {
		line, whole := strings.CutSuffix(line, "\n")
		if !whole {
			break
		}
		entry, err := parse(line)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, len(t)+1, err)
		}
		t = append(t, entry)
	}
	return t.sorted(), nil
}

// sorted puts the entries in order of time. The file may differ, because a writer can
// be overtaken between reading the clock and writing its line.
func (t Trace) sorted() Trace {
	slices.SortStableFunc(t, func(a, b Entry) int { return cmp.Compare(a.Time, b.Time) })
	return t
}

func parse(line string) (Entry, error) {
	fields := strings.Split(line, "\t")
	if len(fields) != 6 || !slices.Contains(events, Event(fields[5])) {
		return Entry{}, fmt.Errorf("not a trace line: %q", line)
	}
	nanoseconds, timeErr := strconv.ParseInt(fields[0], 10, 64)
	incarnation, incarnationErr := strconv.ParseUint(fields[3], 10, 64)
	pid, pidErr := strconv.Atoi(fields[4])
	entry := Entry{time.Duration(nanoseconds), fields[1], fields[2], incarnation, pid, Event(fields[5])}
	return entry, errors.Join(timeErr, incarnationErr, pidErr)
}
