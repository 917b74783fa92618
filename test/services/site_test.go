// Package services tests Coppice with what people really run: Debian's servers
// and resource agents, forking daemons and systemd-notify. Everything runs on
// test hosts, which have their own network, pids and /run.
package services

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testhost"
)

func TestMain(m *testing.M) {
	// A site mostly waits. The command line is parsed later, and so overrides this.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	testbin.Main(m)
}

type host = nscluster.Host

// lacking skips a test, except in CI, which must have everything.
func lacking(t *testing.T, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("this test needs %s", what)
	}
	t.Skipf("this test needs %s", what)
}

func needPackage(t *testing.T, name, pattern string) {
	t.Helper()
	if found, _ := filepath.Glob(pattern); len(found) == 0 {
		lacking(t, fmt.Sprintf("%s; install the Debian package %s", pattern, name))
	}
}

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("this test needs root, to run servers as their own users")
	}
}

// site is a cluster whose errors fail the test.
type site struct {
	*nscluster.Cluster
	t *testing.T
	// first is the first host of the definition, and often the only one.
	first *host
}

// prepare returns hosts on which nothing runs yet.
func prepare(t *testing.T, definition string, bystanders ...apptree.HostName) *site {
	t.Helper()
	t.Parallel()
	// Unlike t.TempDir, this folder lets the servers' users in.
	dir, err := os.MkdirTemp("", "coppice-services-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	cluster, err := nscluster.New(nscluster.Options{Bin: testbin.Dir(t), Dir: dir, Definition: definition, Bystanders: bystanders})
	testhost.Require(t, err)
	s := &site{cluster, t, cluster.Hosts[0]}
	t.Cleanup(func() {
		if t.Failed() {
			s.dump()
		}
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	s.must(os.Chmod(dir, 0o755))
	return s
}

// oneHost begins a definition for a single host.
const oneHost = "[host.h1]\naddress = \"192.0.2.1\"\n"

func (s *site) dump() {
	const most = 5000
	for _, h := range s.Hosts {
		log := h.Log()
		s.t.Logf("the log of %s:\n%s", h.Name, log[max(0, len(log)-most):])
	}
	if result, err := s.Hosts[len(s.Hosts)-1].Coppice("events"); err == nil {
		s.t.Logf("the events:\n%s", result.Stdout[max(0, len(result.Stdout)-most):])
	}
}

func (s *site) must(errs ...error) {
	s.t.Helper()
	if err := errors.Join(errs...); err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) up() *api.Status {
	s.t.Helper()
	s.must(s.Start())
	return s.settle()
}

func (s *site) settle() *api.Status {
	s.t.Helper()
	status, err := s.AwaitStatus(func(status *api.Status) bool { return status.AsWanted })
	s.must(err)
	return status
}

func (s *site) await(what string, holds func() bool) {
	s.t.Helper()
	s.must(await.Poll(func() error {
		if holds() {
			return nil
		}
		return errors.New("waited in vain until " + what)
	}))
}

func processIn(status *api.Status, name apptree.Name) api.Process {
	return status.Processes[slices.IndexFunc(status.Processes, func(p api.Process) bool { return p.Name == name })]
}

func (s *site) awaitProcess(name apptree.Name, accept func(api.Process) bool) api.Process {
	s.t.Helper()
	status, err := s.AwaitStatus(func(status *api.Status) bool { return accept(processIn(status, name)) })
	s.must(err)
	return processIn(status, name)
}

// awaitSuccessor returns a later incarnation that is up.
func (s *site) awaitSuccessor(old api.Process) api.Process {
	s.t.Helper()
	return s.awaitProcess(old.Name, func(p api.Process) bool { return p.State == aggregate.Up && p.Incarnation > old.Incarnation })
}

// awaitWords waits until status says something about a process, now or of its last end.
func (s *site) awaitWords(name apptree.Name, words string) api.Process {
	s.t.Helper()
	return s.awaitProcess(name, func(p api.Process) bool { return strings.Contains(p.Reason+"\n"+p.StatusText+"\n"+p.LastExit, words) })
}

// restartMonitor returns once the new monitor has reported.
func (s *site) restartMonitor(h *host) {
	s.t.Helper()
	s.must(h.EndDaemon(statedir.Monitor, syscall.SIGTERM))
	pid, err := h.StartDaemon(statedir.Monitor)
	s.must(err)
	_, err = s.AwaitStatus(func(status *api.Status) bool {
		return slices.ContainsFunc(status.Hosts, func(in api.Host) bool {
			return string(in.Name) == h.Name && in.MonitorPID == pid && in.State == aggregate.Up
		})
	})
	s.must(err)
}

func (s *site) binary() string { return filepath.Join(testbin.Dir(s.t), "coppice") }

func (s *site) coppice(args ...string) string {
	s.t.Helper()
	return s.run(s.first, append([]string{"env", "COPPICE_STATE=" + s.first.State, s.binary()}, args...)...)
}

func (s *site) run(h *host, argv ...string) string {
	s.t.Helper()
	result, err := h.Run(await.Limit, argv...)
	s.must(err)
	if result.Code != 0 {
		s.t.Fatalf("%q on %s exits with %d:\n%s%s", argv, h.Name, result.Code, result.Stdout, result.Stderr)
	}
	return strings.TrimSpace(result.Stdout)
}

func (s *site) shell(script string) string {
	s.t.Helper()
	return s.run(s.first, "sh", "-c", s.Expand(script))
}

// running counts the first host's processes that have exactly this command line.
func (s *site) running(command string) int {
	s.t.Helper()
	lines := s.shell(`for f in /proc/[0-9]*/cmdline; do tr '\0' ' ' < $f; echo; done 2>/dev/null`)
	count := 0
	for line := range strings.Lines(lines) {
		if strings.TrimSpace(line) == command {
			count++
		}
	}
	return count
}

func (s *site) write(name, text string) {
	s.t.Helper()
	s.must(os.WriteFile(s.Path(name), []byte(s.Expand(text)), 0o644))
}

// install writes a program through a child, so that no other test's fork holds it open.
func (s *site) install(name, text string) {
	s.t.Helper()
	s.write("program", text)
	s.must(exec.Command("install", "-D", s.Path("program"), s.Path(name)).Run())
}

// read takes a missing file for an empty one.
func (s *site) read(name string) string {
	text, _ := os.ReadFile(s.Path(name))
	return strings.TrimSpace(string(text))
}

func equal[T comparable](s *site, what string, got, want T) {
	s.t.Helper()
	if got != want {
		s.t.Fatalf("%s:\n got %v\nwant %v", what, got, want)
	}
}
