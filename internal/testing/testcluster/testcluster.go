// Package testcluster runs a cluster of the real programs for one test, on test hosts.
//
// Any error fails the test. So do two copies of a process, a daemon's panic, and a
// state without a reason, whether or not the test looks for them. A failed test shows
// the end of the applications' trace and of the hosts' logs. To keep them whole, run
// `go test -artifacts -outputdir DIR`.
//
// The packages under test/ call it. It wraps package nscluster, which returns errors.
package testcluster

import (
	"flag"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/nshost"
	"coppice/internal/testing/testapps"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testdir"
	"coppice/internal/testing/testhost"
)

// Host is a test host with Coppice's files on it.
type Host = nscluster.Host

// Options describe a cluster.
type Options = nscluster.Options

// Cluster is for the goroutine of one test.
type Cluster struct {
	expect.Assertions
	// Files is the folder that all hosts see. A definition calls it $DIR.
	Files   testdir.Dir
	Apps    Apps
	Daemons Daemons
	Status  Status
	Net     *nshost.Network
	// Definition is the one with which the cluster began, and Hosts are its hosts.
	Definition *apptree.Definition
	Hosts      []*Host
	// Keys is the folder that `coppice keys` would have made.
	Keys string

	raw   *nscluster.Cluster
	all   []*Host // with the bystanders
	files int     // counts those from NewFile
}

// Main is testbin.Main with so many tests at once. That may be more than there
// are cores, since a cluster mostly waits. The flag -parallel overrides it.
func Main(m *testing.M, atOnce int) {
	if err := flag.Set("test.parallel", strconv.Itoa(atOnce)); err != nil {
		panic(err)
	}
	testbin.Main(m)
}

// Prepare returns hosts on which nothing runs yet. It sets options.Dir, and
// options.Bin if that is empty. Under -short it skips the test.
func Prepare(t testing.TB, options Options) *Cluster {
	t.Helper()
	testhost.SkipIfShort(t)
	files := testdir.New(t)
	if options.Dir = files.Path(""); options.Bin == "" {
		options.Bin = testbin.Dir(t)
	}
	raw, err := nscluster.New(options)
	testhost.Require(t, err)
	assert := expect.Assertions{T: t}
	c := &Cluster{
		Assertions: assert,
		Files:      files,
		Apps:       Apps{testapps.Follow(t, raw.TracePath()), assert, raw.Host},
		Daemons:    Daemons{assert},
		Status:     Status{t, raw.Status},
		Net:        raw.Net, Definition: raw.Definition, Hosts: raw.Hosts, Keys: raw.Keys, raw: raw,
	}
	for _, name := range slices.Concat(raw.Definition.HostOrder, options.Bystanders) {
		c.all = append(c.all, raw.Host(name))
	}
	t.Cleanup(c.finish)
	return c
}

// Start is Prepare, and then Up.
func Start(t testing.TB, definition string, bystanders ...apptree.HostName) *Cluster {
	t.Helper()
	c := Prepare(t, Options{Definition: definition, Bystanders: bystanders})
	c.Up()
	return c
}

// Launch starts the daemons of all hosts with these flags, and waits for no process.
func (c *Cluster) Launch(flags ...string) {
	c.T.Helper()
	c.Must(c.raw.Start(flags...))
}

// Up is Launch, and then SettleAll.
func (c *Cluster) Up(flags ...string) *api.Status {
	c.T.Helper()
	c.Launch(flags...)
	return c.SettleAll()
}

// Settle waits until a decider says that all is as wanted, and the trace bears that out.
func (c *Cluster) Settle() *api.Status {
	c.T.Helper()
	return c.Status.Await("all is as wanted", func(s *api.Status) bool { return s.AsWanted && agree(s, c.Apps.Trace()) })
}

// SettleAll is Settle at each decider of Definition. It also waits until they all
// hear the daemons that run now, and no lease is in doubt.
func (c *Cluster) SettleAll() (status *api.Status) {
	c.T.Helper()
	for _, name := range slices.Backward(c.Definition.Cluster.Deciders) {
		status = c.Status.AwaitQuorateAt(c.Host(name), "all is as wanted, and every daemon is up", func(s *api.Status) bool {
			return nscluster.InTouch(s) && c.raw.Current(s) && s.AsWanted && agree(s, c.Apps.Trace())
		})
	}
	return status
}

// agree reports whether each process that the status calls up is the newest copy in
// the trace, and is ready. A decider that lags behind may still tell of an older one.
func agree(s *api.Status, trace apptrace.Trace) bool {
	return !slices.ContainsFunc(s.Processes, func(p api.Process) bool {
		last, writes := trace.Name(string(p.Name)).Event(apptrace.Start, apptrace.Ready).Last()
		return writes && p.State == aggregate.Up && (last.Event != apptrace.Ready || last.Incarnation != p.Incarnation)
	})
}

// H returns the nth host, from 1. The bystanders come last.
func (c *Cluster) H(n int) *Host { return c.all[n-1] }

// Host returns a host or bystander by its name, or nil.
func (c *Cluster) Host(name apptree.HostName) *Host { return c.raw.Host(name) }

// Lease returns that of Definition.
func (c *Cluster) Lease() time.Duration { return c.Definition.Cluster.Lease }

// Expand replaces $APP and $DIR, as in a definition.
func (c *Cluster) Expand(text string) string { return c.raw.Expand(text) }

// NewFile writes a text, with $APP and $DIR replaced, and returns the new file's path.
func (c *Cluster) NewFile(text string) string {
	c.T.Helper()
	c.files++
	return c.Files.Write(fmt.Sprintf("file-%d.toml", c.files), c.Expand(text))
}

// Coppice returns all that a command printed, which must exit with that code.
func (c *Cluster) Coppice(h *Host, code int, args ...string) string {
	c.T.Helper()
	result, err := h.Coppice(args...)
	if c.Must(err); result.Code != code {
		c.T.Fatalf("coppice %q on %s exits with %d, want %d:\n%s", args, h.Name, result.Code, code, expect.Shorten(result.Stdout+result.Stderr))
	}
	return result.Stdout + result.Stderr
}

// Background starts a coppice command, and returns its pid and a reader of all that it has printed.
func (c *Cluster) Background(h *Host, args ...string) (pid int, printed func() string) {
	c.T.Helper()
	path := c.NewFile("")
	pid, err := h.Start(path, h.CoppiceArgv(args...)...)
	c.Must(err)
	return pid, func() string { return c.Files.Read(filepath.Base(path)) }
}

// Exits waits for a program that was started on the host, which must exit with that code.
func (c *Cluster) Exits(h *Host, pid, code int) {
	c.T.Helper()
	got, err := h.Wait(pid, await.Limit)
	if c.Must(err); got != code {
		c.T.Fatalf("process %d on %s exits with %d, want %d", pid, h.Name, got, code)
	}
}

// Run returns the standard output of a program that must succeed.
func (c *Cluster) Run(h *Host, argv ...string) string {
	c.T.Helper()
	result, err := h.Run(await.Limit, argv...)
	if c.Must(err); result.Code != 0 {
		c.T.Fatalf("%q on %s exits with %d:\n%s", argv, h.Name, result.Code, expect.Shorten(result.Stdout+result.Stderr))
	}
	return result.Stdout
}

// Shell is Run for a script, in which $DIR is replaced and any failed command is an
// error. The output comes without the space around it.
func (c *Cluster) Shell(h *Host, script string, args ...string) string {
	c.T.Helper()
	return strings.TrimSpace(c.Run(h, append([]string{"sh", "-ec", c.Expand(script), "sh"}, args...)...))
}

// HasAddress reports whether an address is on one of the host's interfaces.
func (c *Cluster) HasAddress(h *Host, ip netip.Addr) bool {
	c.T.Helper()
	addresses, err := h.Addresses()
	c.Must(err)
	return slices.Contains(addresses, ip)
}
