// Package services tests Coppice with what people really run: Debian's servers
// and resource agents, forking daemons and systemd-notify. Everything runs on
// test hosts, which have their own network, pids and /run.
package services

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testcluster"
)

type host = testcluster.Host

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("this test needs root, to run servers as their own users")
	}
}

func TestMain(m *testing.M) { testcluster.Main(m, 6) }

var processIn = testcluster.ProcessIn

func needPackage(t *testing.T, name, pattern string) {
	t.Helper()
	if found, _ := filepath.Glob(pattern); len(found) == 0 {
		expect.Unavailable(t, fmt.Errorf("this test needs %s; install the Debian package %s", pattern, name))
	}
}

// cluster mostly has a single host, and so the methods here act on the first.
type cluster struct{ *testcluster.Cluster }

// prepare makes the test parallel, and returns hosts on which nothing runs yet.
func prepare(t *testing.T, definition string, bystanders ...apptree.HostName) *cluster {
	t.Helper()
	t.Parallel()
	return &cluster{testcluster.Prepare(t, testcluster.Options{Definition: definition, Bystanders: bystanders})}
}

func (c *cluster) coppice(args ...string) string {
	c.T.Helper()
	return c.Coppice(c.H(1), 0, args...)
}

func (c *cluster) shell(script string) string {
	c.T.Helper()
	return c.Shell(c.H(1), script)
}

// restartMonitor returns once the new monitor has reported.
func (c *cluster) restartMonitor() {
	c.T.Helper()
	pid := c.Daemons.Restart(c.H(1), statedir.Monitor)
	c.Status.Await("the new monitor is heard", func(status *api.Status) bool {
		host := testcluster.HostIn(status, c.H(1))
		return host.MonitorPID == pid && host.State == aggregate.Up
	})
}

// oneHost begins a definition for a single host.
const oneHost = "[host.h1]\naddress = \"192.0.2.1\"\n"

// awaitSuccessor returns a later incarnation that is up.
func (c *cluster) awaitSuccessor(old api.Process) api.Process {
	c.T.Helper()
	return c.Status.AwaitProcessThat(old.Name, "is up again", func(p api.Process) bool { return p.State == aggregate.Up && p.Incarnation > old.Incarnation })
}

// awaitWords waits until status says something about a process, now or of its last end.
func (c *cluster) awaitWords(name apptree.Name, words string) api.Process {
	c.T.Helper()
	return c.Status.AwaitProcessThat(name, "shows "+strconv.Quote(words), func(p api.Process) bool { return strings.Contains(p.Reason+"\n"+p.StatusText+"\n"+p.LastExit, words) })
}

// running counts the first host's processes that have exactly this command line.
func (c *cluster) running(command string) int {
	c.T.Helper()
	lines := c.shell(`for f in /proc/[0-9]*/cmdline; do tr '\0' ' ' < $f || true; echo; done 2>/dev/null`)
	count := 0
	for line := range strings.Lines(lines) {
		if strings.TrimSpace(line) == command {
			count++
		}
	}
	return count
}
