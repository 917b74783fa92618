package sick

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
)

// twoOnFirstHost has a movable process and a pinned one that talks, both on h1.
func twoOnFirstHost(hosts int, deciders string, settings ...string) string {
	movable := `["h1", "h2"]`
	if hosts == 1 {
		movable = `["h1"]`
	}
	return testcluster.Head(hosts, deciders, settings...) + `
[defaults]
ready = "notify"
[process]
movable = { command = [$APP, "-spare-threads"], hosts = ` + movable + ` }
pinned = { command = [$APP, "-spare-threads", "-print", "20ms"], host = "h1" }
`
}

func awaitWarningWith(c *testcluster.Cluster, words ...string) {
	c.T.Helper()
	c.Status.Await("a warning with "+strings.Join(words, ", "), func(s *api.Status) bool { return testcluster.WarnsOf(s, words...) })
}

func awaitNoWarnings(c *testcluster.Cluster) {
	c.T.Helper()
	c.Status.Await("no warning", func(s *api.Status) bool { return len(s.Warnings) == 0 })
}

// awaitPinnedOutput waits until what the pinned process prints reaches its log.
func awaitPinnedOutput(c *testcluster.Cluster) {
	c.T.Helper()
	path := filepath.Join(c.H(1).Files(statedir.Monitor).Folder(), "logs", "pinned.log")
	before, _ := os.ReadFile(path)
	c.Await("the log grows", func() bool {
		now, _ := os.ReadFile(path)
		return len(now) > len(before)
	})
}

func TestDaemonsReturnWhateverHasBecomeOfTheirFile(t *testing.T) {
	t.Parallel()
	definition := twoOnFirstHost(3, "h1 h2 h3", testcluster.RoomyLease)
	c := testcluster.Start(t, definition)
	h, mark := c.H(1), apptrace.Now()
	for cause, spoil := range map[string]func() error{
		"comand":             func() error { return h.Define(strings.Replace(definition, "command", "comand", 1)) },
		"no such file":       func() error { return nil },
		"is a directory":     func() error { return os.Mkdir(h.Config, 0o700) },
		"hangs":              func() error { return syscall.Mkfifo(h.Config, 0o600) },
		"does not list host": func() error { return h.Define(strings.ReplaceAll(definition, "h1", "h9")) },
	} {
		c.Must(os.RemoveAll(h.Config), spoil())
		for _, daemon := range h.Daemons() {
			c.Must(h.EndDaemon(daemon, syscall.SIGKILL))
			awaitWarningWith(c, string(daemon), "h1", cause)
			c.SettleAll()
		}
	}
	awaitPinnedOutput(c)
	c.Apps.Undisturbed(mark, 0)
	c.Apps.Crash("pinned")
}

func TestWarningOfABadFileEndsWhenItIsMended(t *testing.T) {
	t.Parallel()
	definition := twoOnFirstHost(1, "h1", testcluster.RoomyLease)
	c := testcluster.Start(t, definition)
	h := c.H(1)
	c.Must(h.Define("[oops"), h.EndDaemon(statedir.Monitor, syscall.SIGKILL))
	awaitWarningWith(c, "its file cannot be used", h.Config)
	c.Must(h.Define(definition))
	awaitNoWarnings(c)
}

func TestDaemonsReturnOnARenamedMachine(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, twoOnFirstHost(3, "h1 h2 h3", testcluster.RoomyLease))
	h, mark := c.H(1), apptrace.Now()
	for _, daemon := range h.Daemons() {
		c.Must(h.EndDaemon(daemon, syscall.SIGTERM))
		// The name changes in a namespace of its own, and the working folder is gone.
		_, err := h.Start(h.LogPath, "unshare", "--uts", "sh", "-ec", `hostname renamed; mkdir "$0"; cd "$0"; rmdir "$0"; exec "$@"`, c.Files.Path("gone"),
			filepath.Join(h.Bin, string(daemon)), "--config", h.Config, "--keys", h.Keys, "--state", h.State)
		c.Must(err)
		awaitWarningWith(c, string(daemon), `"renamed"`, "--host h1")
	}
	c.SettleAll()
	c.Apps.Undisturbed(mark, 0)
}

func TestDaemonsReturnWithoutTheirKeys(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, twoOnFirstHost(1, "h1"))
	h, mark := c.H(1), apptrace.Now()
	c.Must(os.Rename(h.Keys, h.Keys+".away"))
	for _, daemon := range h.Daemons() {
		c.Must(h.EndDaemon(daemon, syscall.SIGKILL))
		c.Await("it says why it is alone", func() bool {
			status, err := h.Status(daemon)
			return err == nil && testcluster.WarnsOf(status, string(daemon), "key files", "no certificate for")
		})
	}
	awaitPinnedOutput(c)
	c.Must(os.Rename(h.Keys+".away", h.Keys))
	c.SettleAll()
	awaitNoWarnings(c)
	c.Apps.Undisturbed(mark, 0, "pinned")
}

func TestStatusShowsWhyADaemonOfItsHostIsNotHeard(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, twoOnFirstHost(3, "h1 h2 h3"))
	for i, daemon := range []statedir.Daemon{statedir.Monitor, statedir.Decider} {
		h := c.H(i + 2)
		c.Must(os.Rename(h.Keys, h.Keys+".away"), h.EndDaemon(daemon, syscall.SIGKILL))
		c.Await("the command names the keys of the "+string(daemon), func() bool {
			result, err := h.Coppice("status", "--json")
			var status api.Status
			return err == nil && json.Unmarshal([]byte(result.Stdout), &status) == nil && status.Quorum && testcluster.WarnsOf(&status, string(daemon), "no certificate for")
		})
	}
}

func TestMonitorReturnsOnceItsFolderIsWritableAgain(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, twoOnFirstHost(1, "h1"))
	h, mark := c.H(1), apptrace.Now()
	c.Run(h, "sh", "-ec", `mount --bind "$0" "$0"; mount -o remount,bind,ro "$0"`, h.State)
	c.Daemons.Signal(h, statedir.Monitor, syscall.SIGKILL)
	c.Daemons.AwaitLog(h, "check its disk and mount it writable")
	c.Run(h, "mount", "-o", "remount,bind,rw", h.State)
	c.SettleAll()
	c.Apps.Undisturbed(mark, 0, "pinned")
}

// besideStores lists what the daemons of a host keep in their folder, apart from the stores.
func besideStores(h *testcluster.Host) []string {
	monitor, decider := h.Files(statedir.Monitor), h.Files(statedir.Decider)
	return []string{monitor.Socket(), monitor.Lock(), monitor.Folder(), decider.Socket(), decider.Lock(), decider.Revival(), decider.Alerts()}
}

// spoilWithJunk puts a file in the place of a folder, and a folder in that of all else.
func spoilWithJunk(path string) error {
	info, err := os.Lstat(path)
	if err := os.Rename(path, path+".spoilt"); err != nil && !os.IsNotExist(err) {
		return err
	}
	if err == nil && info.IsDir() {
		return os.WriteFile(path, []byte("junk"), 0o600)
	}
	return os.MkdirAll(filepath.Join(path, "junk"), 0o700)
}

func TestDaemonsStartAmidJunk(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, twoOnFirstHost(1, "h1", testcluster.RoomyLease))
	h, mark := c.H(1), apptrace.Now()
	c.Must(h.EndDaemon(statedir.Decider, syscall.SIGTERM), h.EndDaemon(statedir.Monitor, syscall.SIGTERM))
	for _, path := range besideStores(h) {
		c.Must(spoilWithJunk(path))
	}
	c.Must(h.StartDaemons())
	c.SettleAll()
	awaitNoWarnings(c)
	awaitPinnedOutput(c)
	c.Apps.Undisturbed(mark, 0)
}

func TestRunningDaemonsMendTheirFolder(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*testcluster.Cluster, *testcluster.Host){
		"junk": func(c *testcluster.Cluster, h *testcluster.Host) {
			for _, path := range besideStores(h) {
				c.Must(spoilWithJunk(path))
			}
		},
		"moved away": func(c *testcluster.Cluster, h *testcluster.Host) { c.Must(os.Rename(h.State, h.State+".away")) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testcluster.Start(t, twoOnFirstHost(1, "h1", testcluster.RoomyLease))
			h, mark := c.H(1), apptrace.Now()
			pids := map[statedir.Daemon]int{}
			for _, daemon := range h.Daemons() {
				pids[daemon] = c.Daemons.Signal(h, daemon, syscall.SIGSTOP)
			}
			spoil(c, h)
			for _, pid := range pids {
				c.Must(h.Signal(pid, syscall.SIGCONT))
			}
			for daemon, pid := range pids {
				c.Await("it has its lock and socket again", func() bool {
					_, err := h.Status(daemon)
					return err == nil && h.PID(daemon) == pid
				})
				c.Exits(h, c.Daemons.Start(h, daemon), 1)
			}
			c.Coppice(h, 0, "status")
			// What they have written back is all that they need.
			for _, daemon := range h.Daemons() {
				c.Must(h.EndDaemon(daemon, syscall.SIGKILL))
				c.SettleAll()
			}
			c.Apps.Undisturbed(mark, 0)
			c.Apps.Crash("pinned")
			awaitPinnedOutput(c)
		})
	}
}

func TestStoreThatIsLostUnderADaemonIsWrittenBack(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(path string, old []byte) error{
		"removed":     func(path string, _ []byte) error { return os.Remove(path) },
		"overwritten": func(path string, old []byte) error { return os.WriteFile(path, old, 0o600) },
		"replaced": func(path string, old []byte) error {
			if err := os.WriteFile(path+".old", old, 0o600); err != nil {
				return err
			}
			return os.Rename(path+".old", path)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testcluster.Start(t, twoOnFirstHost(1, "h1", testcluster.RoomyLease))
			h, old := c.H(1), map[statedir.Daemon][]byte{}
			for _, daemon := range h.Daemons() {
				data, err := os.ReadFile(h.Files(daemon).Store())
				c.Must(err)
				old[daemon] = data
			}
			c.Coppice(h, 0, "stop", "movable")
			for _, daemon := range h.Daemons() {
				c.Daemons.Restart(h, daemon) // so that no write is under way
				c.SettleAll()
			}
			for daemon, data := range old {
				c.Must(lose(h.Files(daemon).Store(), data))
			}
			c.Apps.Crash("pinned")
			c.Settle()
			mark := apptrace.Now()
			for _, daemon := range h.Daemons() {
				c.Must(h.EndDaemon(daemon, syscall.SIGKILL))
				c.SettleAll()
			}
			if !testcluster.ProcessIn(c.Settle(), "movable").Held {
				t.Error("the stop is forgotten")
			}
			c.Apps.Undisturbed(mark, c.Lease()/8, "pinned")
			c.Contains(h.Log(), "has been written back")
		})
	}
}
