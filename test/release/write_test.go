package release

import (
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/testcluster"
	"coppice/stablestore"
)

var write = flag.Bool("write", false, "write the fixture of the present format, if there is none")

var firstFile = testcluster.Head(3, "h1 h2 h3", `name = "fixture"`, testcluster.RoomyLease) + `
[[alert]]
command = ["true"]

[app.shop]
members = ["prepare", "db", "api"]
critical = ["db"]

[process.prepare]
command = ["true"]
oneshot = true
host = "h1"

[process.db]
command = "echo db runs as incarnation $COPPICE_INCARNATION; exec sleep 1000000"
host = "h1"
dir = "/"
env = { MODE = "live" }
umask = "027"
limits = { nofile = 512 }
stop_signal = "INT"
max_memory = "1GiB"
ready = { command = ["true"] }
check = [{ command = ["true"], every = "1m" }]

[process.api]
command = ["sleep", "1000000"]
hosts = ["h2", "h3"]
needs = ["db"]

[process.stopped]
command = ["sleep", "1000000"]
host = "h2"

[process.paused]
command = ["sleep", "1000000"]
host = "h3"

[process.broken]
command = "echo no such luck; exit 3"
host = "h2"
max_restarts = 1
retry = "never"
`

const addition = `
[process.added]
command = ["sleep", "1000000"]
host = "h3"
after = ["db"]
`

// TestWriteFixture gives a cluster a past, and keeps its state folders. It is run
// once for each new format, and its fixture is never written again.
func TestWriteFixture(t *testing.T) {
	if !*write {
		t.Skip("it runs only with -write")
	}
	fixture := fmt.Sprint("testdata/format-", stablestore.FormatVersion)
	if _, err := os.Stat(fixture); err == nil {
		t.Fatalf("%s exists, and stands for what users have on their disks", fixture)
	}
	c := testcluster.Prepare(t, testcluster.Options{Definition: firstFile})
	for _, h := range c.Hosts {
		// These flags keep the paths of this machine out of the files.
		c.Daemons.Start(h, statedir.Monitor, "--supervised", "--no-cgroups")
		c.Daemons.AwaitLog(h, "started")
	}
	for _, h := range c.Hosts {
		c.Daemons.Start(h, statedir.Decider, "--supervised")
	}
	makePast(c)

	told, err := json.MarshalIndent(accountOf(c, c.H(1)), "", "\t")
	c.Must(err)
	// Stopped one by one, the last two would agree that the first is gone.
	for _, h := range c.Hosts {
		c.Must(c.Net.Isolate(h.Host))
	}
	for _, h := range c.Hosts {
		c.Must(h.EndDaemon(statedir.Decider, syscall.SIGTERM), h.EndDaemon(statedir.Monitor, syscall.SIGTERM), h.PowerOff())
		c.Must(keepFiles(h.State, filepath.Join(fixture, h.Name)))
	}
	c.Must(
		os.WriteFile(filepath.Join(fixture, fileName), []byte(firstFile), 0o644),
		os.WriteFile(filepath.Join(fixture, accountName), append(told, '\n'), 0o644),
	)
}

// makePast leaves h1 and h2 with the whole log, and h3 with a snapshot and the entries after it.
func makePast(c *testcluster.Cluster) {
	h1, h3 := c.H(1), c.H(3)
	c.Status.AwaitProcess("broken", aggregate.Untrusted, "")
	first := c.Status.AwaitProcess("api", aggregate.Up, "")
	c.Coppice(h1, 0, "stop", "stopped")
	c.Coppice(h1, 0, "pause", "paused")
	c.Must(h1.Signal(c.Status.AwaitProcess("db", aggregate.Up, "").PID, syscall.SIGKILL))
	c.Status.Await("the shop has recovered", func(s *api.Status) bool {
		now := testcluster.ProcessIn(s, "api")
		return now.State == aggregate.Up && now.Incarnation > first.Incarnation
	})

	c.Must(h3.EndDaemon(statedir.Decider, syscall.SIGTERM), os.Remove(h3.Files(statedir.Decider).Store()))
	c.Daemons.Start(h3, statedir.Decider, "--supervised")
	c.Status.Await("h3 is heard with an empty store", func(s *api.Status) bool { return testcluster.DeciderIn(s, h3).State == aggregate.Untrusted })
	c.Coppice(h1, 0, "readmit", "h3")
	c.Status.Await("h3 votes", nscluster.InTouch)

	c.Files.Write("second.toml", firstFile+addition)
	if result, err := h1.Coppice("apply", c.Files.Path("second.toml")); err != nil || strings.Contains(result.Stderr, "not applied") {
		c.T.Fatalf("apply: %+v, %v", result, err)
	}
	c.Status.AwaitProcess("added", aggregate.Up, "")
	c.Coppice(h1, 0, "fence", "h2")
	c.Status.Await("h2 is back", func(s *api.Status) bool {
		return nscluster.InTouch(s) && testcluster.HostIn(s, c.H(2)).Lease == api.LeaseHeld
	})
	c.Coppice(h1, 0, "drain", "h2")
	index := c.Status.Await("api is up", func(s *api.Status) bool { return testcluster.ProcessIn(s, "api").State == aggregate.Up }).Index
	for _, h := range c.Hosts {
		c.Status.AwaitAt(h, "it has every entry", func(s *api.Status) bool { return s.Index == index })
	}
}

// keepFiles leaves out sockets and FIFOs, which git cannot hold.
func keepFiles(from, to string) error {
	return fs.WalkDir(os.DirFS(from), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(filepath.Join(from, path))
		if err == nil {
			err = os.MkdirAll(filepath.Dir(filepath.Join(to, path)), 0o755)
		}
		if err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(to, path), data, 0o644)
	})
}
