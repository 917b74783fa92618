package testcluster

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"coppice/internal/testing/always"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/expect"
)

var (
	// logLine captures the time of day and the message.
	logLine = regexp.MustCompile(`^\d{4}-\d\d-\d\dT(\S+) \w+ \S+ (.*)`)
	routine = regexp.MustCompile(`^(connected |cannot connect.*connection refused)`)
)

// finish takes the hosts down, and makes the checks that hold for every test.
func (c *Cluster) finish() {
	// Read everything first, so that what the shutdown of the hosts causes is not judged.
	trace, err := c.Apps.Verdict()
	errs := []error{err}
	var logs []string
	for _, h := range c.all {
		log := h.Log()
		logs, errs = append(logs, log), append(errs, always.NoPanic(h.Name, log))
	}
	if err := errors.Join(append(errs, c.raw.Close())...); err != nil {
		c.T.Error(err)
	}
	if !c.T.Failed() {
		return
	}
	c.T.Logf("the trace, on whose clock %s is %.3f:\n%s", time.Now().Format("15:04:05.000"), apptrace.Now().Seconds(), expect.Shorten(trace.WithoutTicks().String()))
	c.T.Logf("the logs:\n%s", expect.Shorten(mergeLogs(logs)))
	c.keep("trace", trace.String())
	for i, h := range c.all {
		c.keep(h.Name+".log", logs[i])
	}
}

// keep saves a text among the test's artifacts.
func (c *Cluster) keep(name, text string) {
	// A test may have more than one cluster.
	path := filepath.Join(c.T.ArtifactDir(), filepath.Base(c.Files.Path(""))+"-"+name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		c.T.Error(err)
	}
}

// mergeLogs puts the lines in order of time. It leaves out routine dialling, and
// shows each event of the replicated log once, though every decider logs it.
func mergeLogs(logs []string) string {
	type timedLine struct{ time, text, event string }
	var lines []timedLine
	for _, log := range logs {
		at := ""
		for text := range strings.Lines(log) {
			line := timedLine{text: strings.TrimSuffix(text, "\n")}
			if parts := logLine.FindStringSubmatch(line.text); parts != nil {
				if routine.MatchString(parts[2]) {
					continue
				}
				at, line.text = parts[1], line.text[len("2006-01-02T"):]
				if strings.Contains(parts[2], `{"index": `) {
					line.event = parts[2]
				}
			}
			line.time = at
			lines = append(lines, line)
		}
	}
	slices.SortStableFunc(lines, func(a, b timedLine) int { return strings.Compare(a.time, b.time) })
	var merged strings.Builder
	shown := map[string]bool{}
	for _, line := range lines {
		if line.event == "" || !shown[line.event] {
			shown[line.event] = true
			fmt.Fprintln(&merged, line.text)
		}
	}
	return merged.String()
}
