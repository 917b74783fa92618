// Package single tests the real programs on one machine, through `coppice up`.
package single

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/run/cgroup"
	"coppice/internal/testing/testbin"
)

func TestMain(m *testing.M) { testbin.Main(m) }

const (
	// patience is reached only by a test that fails.
	patience = 45 * time.Second
	nobody   = 65534
	// marker is in the environment of one test's commands and daemons.
	marker = "SINGLE_TEST_DIR="
)

// machine is a folder with a definition and a state folder, and what runs there.
type machine struct {
	testing.TB
	bin, dir string
	user     *syscall.Credential
	// group holds all of the test's processes, where cgroups are usable.
	group cgroup.Group
	runs  []*run
	// index is the latest log entry that a command has told of.
	index uint64
}

func newMachine(tb testing.TB, definition string) *machine {
	if t, ok := tb.(*testing.T); ok {
		t.Parallel()
	}
	m := &machine{TB: tb, bin: testbin.Dir(tb)}
	var err error
	m.dir, err = os.MkdirTemp("", "coppice-single-")
	m.must(err)
	m.dir, err = filepath.EvalSymlinks(m.dir)
	m.must(err)
	m.Cleanup(m.cleanUp)
	if m.group, err = cgroup.Subtree(filepath.Base(m.dir)); err != nil {
		m.group = ""
	}
	m.define(definition)
	return m
}

// asBothUsers runs a test as it is, and if that is as root, again without privileges or cgroups.
func asBothUsers(t *testing.T, definition string, test func(*machine)) {
	t.Parallel()
	t.Run("own user", func(t *testing.T) { test(newMachine(t, definition)) })
	if os.Geteuid() != 0 {
		return
	}
	t.Run("nobody", func(t *testing.T) {
		m := newMachine(t, definition)
		m.user = &syscall.Credential{Uid: nobody, Gid: nobody}
		m.must(os.Chown(m.dir, nobody, nobody))
		test(m)
	})
}

func (m *machine) must(err error) {
	m.Helper()
	if err != nil {
		m.Fatal(err)
	}
}

func (m *machine) path(names ...string) string {
	return filepath.Join(append([]string{m.dir}, names...)...)
}

// define writes the file. In it, APP stands for the trace application with its usual flags.
func (m *machine) define(definition string) {
	app := fmt.Sprintf(`%q, "-trace", "trace", "-fail-while", "fail-{name}"`, filepath.Join(m.bin, "trace-app"))
	m.write("app.toml", strings.ReplaceAll(definition, "APP", app))
}

func (m *machine) write(name, content string) {
	m.must(os.WriteFile(m.path(name), []byte(content), 0o644))
	m.must(os.Chmod(m.path(name), 0o644))
}

func (m *machine) read(names ...string) string {
	data, err := os.ReadFile(m.path(names...))
	if !errors.Is(err, os.ErrNotExist) {
		m.must(err)
	}
	return string(data)
}

func (m *machine) touch(names ...string) {
	for _, name := range names {
		m.write(name, "")
	}
}

func (m *machine) remove(names ...string) {
	for _, name := range names {
		m.must(os.Remove(m.path(name)))
	}
}

func (m *machine) command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(m.bin, "coppice"), args...)
	cmd.Dir, cmd.Env = m.dir, append(os.Environ(), marker+m.dir, "COPPICE_STATE="+m.path("state"), "TERM=xterm", "NO_COLOR=")
	// If the test binary dies, `up` still stops everything.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: m.user, Setpgid: true, Pdeathsig: syscall.SIGTERM}
	return cmd
}

// result is how a command ended.
type result struct {
	code        int
	out, errOut string
}

func (m *machine) coppice(args ...string) result {
	m.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var out, errOut bytes.Buffer
	cmd := m.command(ctx, args...)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		m.Fatalf("coppice %v did not end: %v\n%s%s", args, err, &out, &errOut)
	}
	return result{cmd.ProcessState.ExitCode(), out.String(), errOut.String()}
}

// expect runs a command line, checks its exit code and that it printed each of
// the phrases, and returns its standard output.
func (m *machine) expect(code int, line string, phrases ...string) string {
	m.Helper()
	r := m.coppice(strings.Fields(line)...)
	if r.code != code {
		m.Fatalf("coppice %s: exit code %d, want %d\n%s%s", line, r.code, code, r.out, r.errOut)
	}
	m.mentions(r.out+r.errOut, phrases...)
	return r.out
}

// eventually is expect for a command that may be repeated, and whose answer
// depends on how far a slow machine has come.
func (m *machine) eventually(code int, line string, phrases ...string) {
	m.Helper()
	for limit := time.Now().Add(patience); time.Now().Before(limit); {
		r := m.coppice(strings.Fields(line)...)
		if r.code == code && !slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(r.out+r.errOut, phrase) }) {
			return
		}
	}
	m.expect(code, line, phrases...)
}

func (m *machine) mentions(text string, phrases ...string) {
	m.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			m.Fatalf("%q is missing from:\n%s", phrase, text)
		}
	}
}

func (m *machine) await(what string, done func() bool) {
	m.Helper()
	for limit := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(limit) {
			m.Fatalf("waited in vain for %s", what)
		}
	}
}
