// Package testmachine runs the real programs for one test on this machine, in a folder
// of its own and mostly through `coppice up`.
//
// Nothing that a test starts outlives it, and a test can signal only its own processes.
// Any error fails the test. So do these, whether or not the test looks for them: two
// copies of a process, a daemon's panic, a state without a reason, an escape sequence
// or a secret in a command's output, and a `coppice up` that does not stop cleanly.
//
// The packages under test/ call it. For several hosts, see package testcluster.
package testmachine

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/testing/always"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testapps"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testdir"
)

// Machine is a folder with the definition app.toml and the state folder "state", and
// whatever runs there. It is for the goroutine of one test.
type Machine struct {
	expect.Assertions
	// Files is the folder, in which all commands run.
	Files     testdir.Dir
	Apps      *testapps.Observer
	Processes *Processes
	// Env is added to the environment of each command.
	Env []string
	// Secrets must not appear in what Coppice returns.
	Secrets []string

	bin  string
	jobs []*Job
	// index is the latest log entry that a command has told of.
	index uint64
}

// New is Smoke, but skips the test under -short.
func New(t testing.TB, definition string) *Machine {
	t.Helper()
	expect.SkipIfShort(t, "runs the real programs")
	return Smoke(t, definition)
}

// Smoke returns a machine with this definition, on which nothing runs yet. It is for
// the few quick tests that stand for all the others under -short.
func Smoke(t testing.TB, definition string) *Machine {
	t.Helper()
	m := &Machine{Assertions: expect.Assertions{T: t}, bin: testbin.Dir(t), Files: testdir.New(t)}
	m.Apps, m.Processes = testapps.Follow(t, m.Files.Path("trace")), newProcesses(t, m.Files.Path(""))
	t.Cleanup(m.finish)
	m.Define(definition)
	return m
}

// Define writes app.toml, with $APP replaced.
func (m *Machine) Define(definition string) {
	m.T.Helper()
	m.Files.Write("app.toml", m.Expand(definition))
}

// Expand replaces $APP by the first elements of a command that runs the test
// application. That exits at once while the file "fail-NAME" exists.
func (m *Machine) Expand(text string) string {
	return strings.ReplaceAll(text, "$APP", fmt.Sprintf(`%q, "-trace", "trace", "-fail-while", "fail-{name}"`, filepath.Join(m.bin, apptrace.Program)))
}

// Logs returns, by file name, what the daemons that `coppice up` started have logged.
func (m *Machine) Logs() map[string]string {
	logs := map[string]string{}
	paths, _ := filepath.Glob(m.Files.Path("state/*.log")) // the pattern is well-formed
	for _, path := range paths {
		logs[filepath.Base(path)] = m.Files.Read("state/" + filepath.Base(path))
	}
	return logs
}

// finish makes the checks that hold for every test. Processes kills what is left afterwards.
func (m *Machine) finish() {
	defer m.judge() // also after a failed stop
	if m.T.Failed() {
		return
	}
	running := slices.DeleteFunc(slices.Clone(m.jobs), (*Job).Ended)
	up := slices.IndexFunc(running, (*Job).isUp)
	if up < 0 {
		return
	}
	// The commands that watch or follow would count as left behind.
	for _, job := range running {
		if job != running[up] {
			job.Kill()
		}
	}
	running[up].Stop(syscall.SIGTERM)
}

func (m *Machine) judge() {
	trace, err := m.Apps.Verdict()
	errs, logs := []error{err}, m.Logs()
	for _, job := range m.jobs {
		logs[job.log] = job.Output()
	}
	for name, log := range logs {
		errs = append(errs, always.NoPanic(name, log))
	}
	if err := errors.Join(errs...); err != nil {
		m.T.Error(err)
	}
	if m.T.Failed() {
		logs["trace"] = trace.WithoutTicks().String()
		for _, name := range slices.Sorted(maps.Keys(logs)) {
			m.T.Logf("--- %s\n%s", name, expect.Shorten(logs[name]))
		}
	}
}
