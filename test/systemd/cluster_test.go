// Package systemd_test installs the built package under a real systemd, on hosts
// made of namespaces, and judges it by what the applications record.
package systemd_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testapps"
	"coppice/internal/testing/testhost"
	"coppice/internal/testing/testsystemd"
)

const (
	monitor = "coppice-monitor.service"
	decider = "coppice-decider.service"

	oldVersion, newVersion = "1.0.0", "1.0.1"
)

// built holds the packages of both versions, and the test application.
var built string

func TestMain(m *testing.M) {
	code := m.Run()
	if built != "" {
		os.RemoveAll(built)
	}
	os.Exit(code)
}

var build = sync.OnceValue(func() (err error) {
	if built, err = os.MkdirTemp("", "coppice-packages-"); err != nil {
		return err
	}
	for version, formats := range map[string]string{oldVersion: "deb,rpm", newVersion: "deb"} {
		output, err := exec.Command("go", "run", "coppice/packaging", "-version", version, "-formats", formats, "-out", built).CombinedOutput()
		if err != nil {
			return fmt.Errorf("build the packages: %w\n%s", err, output)
		}
	}
	// `go test` notes what a test looks at, and so runs it again after a change there.
	_ = filepath.Walk("../..", func(_ string, info os.FileInfo, err error) error {
		if err == nil && info.Name() == ".git" {
			return filepath.SkipDir
		}
		return nil
	})
	_, err = apptrace.Build(built)
	return err
})

func builtFile(t testing.TB, pattern string) string {
	t.Helper()
	if err := build(); err != nil {
		t.Fatal(err)
	}
	found, _ := filepath.Glob(filepath.Join(built, pattern))
	if len(found) != 1 {
		t.Fatalf("%s matches %q", pattern, found)
	}
	return found[0]
}

// cluster is two hosts and a witness, with the package installed and nothing started.
type cluster struct {
	expect.Assertions
	apps            *testapps.Observer
	shared          string
	network         *testhost.Network
	h1, h2, witness *testsystemd.Host
}

// withoutHosts returns a cluster that so far has only its shared folder.
func withoutHosts(t *testing.T) *cluster {
	shared := testsystemd.SharedFolder(t)
	return &cluster{Assertions: expect.Assertions{T: t}, shared: shared, apps: testapps.Follow(t, filepath.Join(shared, "trace"))}
}

func newCluster(t *testing.T, definition string, programs ...string) *cluster {
	testsystemd.Require(t, append(programs, "dpkg")...)
	app := builtFile(t, apptrace.Program)
	c := withoutHosts(t)
	c.network = testhost.New(t)
	c.h1, c.h2 = testsystemd.Boot(t, c.network, "h1", c.shared), testsystemd.Boot(t, c.network, "h2", c.shared)
	c.witness = testsystemd.Boot(t, c.network, "witness", c.shared)
	testsystemd.Share(t, c.shared, app)
	c.install(oldVersion)
	const keys = testsystemd.Shared + "/keys"
	for _, h := range c.hosts() {
		h.WriteFile("/etc/coppice/coppice.toml", definition)
		h.MustRun("chmod", "600", "/etc/coppice/coppice.toml")
		h.MustRun("coppice", "keys", "/etc/coppice/coppice.toml", "--out", keys)
		h.MustRun("cp", "-pr", keys+"/"+h.Name, "/etc/coppice/keys")
	}
	t.Cleanup(func() {
		if t.Failed() {
			status, _ := c.witness.RunFor(await.Limit, "sh", "-c", "coppice status; coppice events")
			t.Logf("%s%s\nthe trace:\n%s", status.Stdout, status.Stderr, c.apps.Trace().WithoutTicks())
		}
	})
	return c
}

// newHost is one host, with the package installed and nothing started.
func newHost(t *testing.T) (*cluster, *testsystemd.Host) {
	testsystemd.Require(t, "dpkg")
	c := withoutHosts(t)
	testsystemd.Share(t, c.shared, builtFile(t, apptrace.Program))
	deb := testsystemd.Share(t, c.shared, builtFile(t, "coppice_"+oldVersion+"*.deb"))
	h := testsystemd.Boot(t, testhost.New(t), "h1", c.shared)
	h.MustRun("dpkg", "--no-triggers", "--install", deb)
	return c, h
}

// startAlone runs a definition without hosts, and returns when all is up.
func startAlone(h *testsystemd.Host, definition string) {
	h.WriteFile("/etc/coppice/coppice.toml", definition)
	h.MustRun("sh", "-ec", "coppice keys /etc/coppice/coppice.toml --out /root/keys; cp -pr $(dirname /root/keys/*/monitor.key) /etc/coppice/keys")
	h.MustRun("systemctl", "enable", "--now", decider, monitor)
	h.MustRun("coppice", "wait", "--timeout", await.Limit.String())
}

func (c *cluster) hosts() []*testsystemd.Host { return []*testsystemd.Host{c.h1, c.h2, c.witness} }

func (c *cluster) install(version string) {
	c.T.Helper()
	deb := testsystemd.Share(c.T, c.shared, builtFile(c.T, "coppice_"+version+"-1_*.deb"))
	for _, h := range c.hosts() {
		// The triggers would only index the machine's man pages.
		h.MustRun("dpkg", "--no-triggers", "--install", deb)
	}
}

func (c *cluster) start() {
	c.T.Helper()
	c.witness.MustRun("systemctl", "enable", "--now", decider)
	c.h2.MustRun("systemctl", "enable", "--now", decider, monitor)
	c.h1.MustRun("systemctl", "enable", "--now", decider, monitor)
	c.settle()
}

func (c *cluster) status(h *testsystemd.Host) (status api.Status) {
	stdout, _, _ := h.Run("coppice", "status", "--json")
	_ = json.Unmarshal([]byte(stdout), &status) // no answer is a status without a quorum
	return status
}

// settle waits until all is as wanted, and the deciders know the daemons that run now.
func (c *cluster) settle() {
	c.T.Helper()
	c.Await("all is as wanted", func() bool {
		status := c.status(c.witness)
		pids := ""
		for _, host := range status.Hosts {
			if !host.Witness && host.Lease == "held" {
				pids += fmt.Sprint(host.MonitorPID, " ")
			}
		}
		for _, d := range status.Deciders {
			if d.State.String() != "up" {
				return false
			}
		}
		return status.Quorum && status.AsWanted && pids == c.h1.Show(monitor, "MainPID")+" "+c.h2.Show(monitor, "MainPID")+" "
	})
}

func (c *cluster) process(name string) api.Process {
	for _, p := range c.status(c.witness).Processes {
		if string(p.Name) == name {
			return p
		}
	}
	return api.Process{}
}

// steps returns what has happened to these processes since mark, as "db start, ...".
func (c *cluster) steps(mark time.Duration, names ...string) string {
	return strings.Join(c.apps.Trace().Since(mark).Name(names...).Event(apptrace.Start, apptrace.Ready, apptrace.Stopping, apptrace.Stop).Steps(), ", ")
}

func (c *cluster) awaitReady(mark time.Duration, name string, h *testsystemd.Host) {
	c.T.Helper()
	c.Await(name+" is ready on "+h.Name, func() bool { return len(c.apps.Trace().Since(mark).Name(name).Host(h.Name).Event(apptrace.Ready)) > 0 })
}

// awaitJournal waits until one of the hosts has logged the text.
func (c *cluster) awaitJournal(text string, hosts ...*testsystemd.Host) {
	c.T.Helper()
	c.Await("the journal has "+text, func() bool {
		return slices.ContainsFunc(hosts, func(h *testsystemd.Host) bool { return strings.Contains(h.MustRun("journalctl", "--output=cat"), text) })
	})
}
