// Package harness is package testcluster for a test: any error fails the test,
// and so do two copies of a process, a daemon's panic, or a state without a reason.
//
// A failed test shows the end of the trace and of the hosts' logs. To keep them
// whole, run `go test -artifacts -outputdir DIR`.
package testcluster

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testhost"
)

// RoomyLease is a setting for a test that has something to get done within a part
// of a lease, such as starting a daemon again. It leaves a slow machine the time.
const RoomyLease = `lease = "6s"`

// Host is a test host with Coppice's files on it.
type Host = nscluster.Host

// Options describe a cluster.
type Options = nscluster.Options

// Cluster is for the goroutine of one test.
type Cluster struct {
	*nscluster.Cluster
	T testing.TB

	all  []*Host // with the bystanders
	tail apptrace.Tail
}

// Main is testbin.Main with so many tests at once. That may be more than there
// are cores, since a cluster mostly waits. The flag -parallel overrides it.
func Main(m *testing.M, atOnce int) {
	if err := flag.Set("test.parallel", strconv.Itoa(atOnce)); err != nil {
		panic(err)
	}
	testbin.Main(m)
}

// Head begins a definition with the hosts h1 to hN, and deciders like "h1 h2 h3".
// Each setting is a line for [cluster], or for [host] if it begins like "h1.".
func Head(n int, deciders string, settings ...string) string {
	clusterTable := fmt.Sprintf("[cluster]\ndeciders = [\"%s\"]\n", strings.ReplaceAll(deciders, " ", `", "`))
	hostTable := "[host]\n"
	for i := 1; i <= n; i++ {
		hostTable += fmt.Sprintf("h%d.address = \"192.0.2.%d\"\n", i, i)
	}
	for _, setting := range settings {
		if setting[2] == '.' {
			hostTable += setting + "\n"
		} else {
			clusterTable += setting + "\n"
		}
	}
	return clusterTable + hostTable
}

// Prepare returns hosts on which nothing runs yet. It sets options.Dir, and
// options.Bin if that is empty.
func Prepare(t testing.TB, options nscluster.Options) *Cluster {
	t.Helper()
	testhost.SkipIfShort(t)
	if options.Dir = t.TempDir(); options.Bin == "" {
		options.Bin = testbin.Dir(t)
	}
	inner, err := nscluster.New(options)
	testhost.Require(t, err)
	c := &Cluster{Cluster: inner, T: t, tail: apptrace.Tail{Path: inner.Path("trace")}}
	for _, name := range slices.Concat(inner.Definition.HostOrder, options.Bystanders) {
		c.all = append(c.all, c.Host(name))
	}
	t.Cleanup(c.finish)
	return c
}

// Start returns a cluster that is Whole.
func Start(t testing.TB, definition string, bystanders ...apptree.HostName) *Cluster {
	t.Helper()
	c := Prepare(t, nscluster.Options{Definition: definition, Bystanders: bystanders})
	c.Must(c.Start())
	c.Whole()
	return c
}

// H returns the nth host, from 1. The bystanders come last.
func (c *Cluster) H(n int) *Host { return c.all[n-1] }

// Lease returns that of the first definition.
func (c *Cluster) Lease() time.Duration { return c.Definition.Cluster.Lease }

// Must ends the test on any error.
func (c *Cluster) Must(errs ...error) {
	c.T.Helper()
	if err := errors.Join(errs...); err != nil {
		c.T.Fatal(err)
	}
}

// Await waits until something holds.
func (c *Cluster) Await(what string, holds func() bool) {
	c.T.Helper()
	c.Must(await.Poll(func() error {
		if holds() {
			return nil
		}
		return errors.New("still waiting until " + what)
	}))
}

// AwaitLog waits until a daemon of the host has logged the words.
func (c *Cluster) AwaitLog(h *Host, words string) {
	c.T.Helper()
	c.Await(fmt.Sprintf("%s logs %q", h.Name, words), func() bool { return strings.Contains(h.Log(), words) })
}

// StartDaemon starts a monitor or decider, and does not wait for it.
func (c *Cluster) StartDaemon(h *Host, daemon statedir.Daemon, flags ...string) (pid int) {
	c.T.Helper()
	pid, err := h.StartDaemon(daemon, flags...)
	c.Must(err)
	return pid
}

// RestartDaemon is StartDaemon after SIGTERM has ended the one that ran.
func (c *Cluster) RestartDaemon(h *Host, daemon statedir.Daemon, flags ...string) {
	c.T.Helper()
	c.Must(h.EndDaemon(daemon, syscall.SIGTERM))
	c.StartDaemon(h, daemon, flags...)
}

// Signal signals a daemon, which must run.
func (c *Cluster) Signal(h *Host, daemon statedir.Daemon, signal syscall.Signal) {
	c.T.Helper()
	_, err := h.SignalDaemon(daemon, signal)
	c.Must(err)
}

// Exits waits for a program that was started on the host, which must exit with that code.
func (c *Cluster) Exits(h *Host, pid, code int) {
	c.T.Helper()
	got, err := h.Wait(pid, await.Limit)
	if c.Must(err); got != code {
		c.T.Fatalf("process %d on %s exits with %d, want %d", pid, h.Name, got, code)
	}
}

// Coppice returns all that a command printed, which must exit with that code.
func (c *Cluster) Coppice(h *Host, code int, args ...string) string {
	c.T.Helper()
	result, err := h.Coppice(args...)
	if c.Must(err); result.Code != code {
		c.T.Fatalf("coppice %q on %s exits with %d, want %d:\n%s", args, h.Name, result.Code, code, shorten(result.Stdout+result.Stderr))
	}
	return result.Stdout + result.Stderr
}

// Run returns the standard output of a program that must succeed.
func (c *Cluster) Run(h *Host, argv ...string) string {
	c.T.Helper()
	result, err := h.Run(await.Limit, argv...)
	if c.Must(err); result.Code != 0 {
		c.T.Fatalf("%q on %s exits with %d:\n%s", argv, h.Name, result.Code, shorten(result.Stdout+result.Stderr))
	}
	return result.Stdout
}

// Write replaces a file in Dir at one stroke. The file may be run as a script.
func (c *Cluster) Write(name, text string) {
	c.T.Helper()
	draft := c.Path(name + ".draft")
	// Another test's fork would hold the file open for writing, and so keep it from being run.
	syscall.ForkLock.RLock()
	err := os.WriteFile(draft, []byte(text), 0o700)
	syscall.ForkLock.RUnlock()
	c.Must(err, os.Rename(draft, c.Path(name)))
}

// Read returns a file in Dir, and takes a missing one for empty.
func (c *Cluster) Read(name string) string {
	text, _ := os.ReadFile(c.Path(name))
	return string(text)
}

// Contains requires each of the words in the text.
func (c *Cluster) Contains(text string, words ...string) {
	c.T.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			c.T.Fatalf("%q is missing from:\n%s", word, shorten(text))
		}
	}
}

// Lacks requires that none of the words is in the text.
func (c *Cluster) Lacks(text string, words ...string) {
	c.T.Helper()
	for line := range strings.Lines(text) {
		for _, word := range words {
			if strings.Contains(line, word) {
				c.T.Fatalf("%q appears in the line %q", word, line)
			}
		}
	}
}
