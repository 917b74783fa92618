package sick

import (
	"net/netip"
	"os"
	"syscall"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
)

// copyMonitorStore returns the way to put the copy back, while the monitor is stopped.
func copyMonitorStore(c *testcluster.Cluster, h *testcluster.Host, flags ...string) (putBack func()) {
	path := h.Files(statedir.Monitor).Store()
	c.Must(h.EndDaemon(statedir.Monitor, syscall.SIGTERM))
	old, err := os.ReadFile(path)
	c.Must(err)
	c.Daemons.Start(h, statedir.Monitor, flags...)
	c.SettleAll()
	return func() { c.Must(os.WriteFile(path, old, 0o600)) }
}

func TestStaleMonitorStoreLeavesNoSecondCopy(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"cgroups": nil, "process trees": {"--no-cgroups"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testcluster.Start(t, twoOnFirstHost(3, "h1 h2 h3", testcluster.RoomyLease)+`
known = { command = [$APP], host = "h1" }
stubborn = { command = [$APP, "-ignore-term"], host = "h1", stop_timeout = "100ms" }
`)
			h, mark := c.H(1), apptrace.Now()
			putBack := copyMonitorStore(c, h, flags...)
			var unknown []apptrace.Entry
			for _, name := range []string{"movable", "pinned", "stubborn"} {
				unknown = append(unknown, c.Apps.Crash(name))
			}
			c.Settle()
			c.Must(h.EndDaemon(statedir.Monitor, syscall.SIGTERM))
			putBack()
			c.Daemons.Start(h, statedir.Monitor, flags...)
			for _, entry := range unknown {
				if next := c.Apps.Replaced(entry); c.Apps.Alive(entry) {
					t.Errorf("%v still runs beside %v", entry, next)
				}
			}
			c.SettleAll()
			awaitNoWarnings(c)
			c.Apps.Undisturbed(mark, 0, "known")
		})
	}
}

// restoreAfter has h1's monitor start on a store that knows nothing of what change did.
func restoreAfter(c *testcluster.Cluster, change, whileAway func()) {
	h := c.H(1)
	putBack := copyMonitorStore(c, h)
	change()
	c.Settle()
	c.Must(h.EndDaemon(statedir.Monitor, syscall.SIGTERM))
	putBack()
	whileAway()
	c.Daemons.Start(h, statedir.Monitor)
}

func TestLeftoverWithoutANameHoldsBackItsSuccessor(t *testing.T) {
	t.Parallel()
	// Like a server that writes its title over its environment. A second copy would not get the lock.
	c := testcluster.Start(t, testcluster.Head(1, "h1", testcluster.RoomyLease)+`
[process.titled]
host = "h1"
command = 'exec 9> $DIR/lock; flock -n 9 || echo twice >> $DIR/twice; trap "" TERM; exec env -i sleep 600'
stop_timeout = "100ms"
`)
	var unknown api.Process
	restoreAfter(c, func() {
		c.Coppice(c.H(1), 0, "restart", "titled")
		unknown = testcluster.ProcessIn(c.Settle(), "titled")
	}, func() {})
	c.Status.Await("it is replaced", func(s *api.Status) bool {
		return s.AsWanted && testcluster.ProcessIn(s, "titled").Incarnation > unknown.Incarnation
	})
	if alive, err := c.H(1).Alive(unknown.PID); alive || err != nil || c.Files.Read("twice") != "" {
		t.Errorf("the leftover is alive: %t (%v), and its successor says %q", alive, err, c.Files.Read("twice"))
	}
}

func TestLeftoverThatWillNotStopHoldsUpOnlyItsSuccessor(t *testing.T) {
	t.Parallel()
	c := testcluster.Prepare(t, testcluster.Options{Definition: twoOnFirstHost(3, "h1 h2 h3", testcluster.RoomyLease) + `
[process.disk]
host = "h1"
ocf = "test:disk"
ocf_root = "$DIR"
`})
	c.Files.Write("resource.d/test/disk", c.Expand(`#!/bin/sh
case $1 in
start) touch $DIR/on-$COPPICE_HOST; echo start >> $DIR/starts ;;
stop) [ ! -e $DIR/stuck ] && rm -f $DIR/on-$COPPICE_HOST ;;
monitor) [ -e $DIR/on-$COPPICE_HOST ] || exit 7 ;;
esac
`))
	c.Up()
	h := c.H(1)
	c.Coppice(h, 0, "stop", "disk")
	restoreAfter(c, func() { c.Coppice(h, 0, "start", "disk") }, func() { c.Files.Touch("stuck") })
	starts := c.Files.Read("starts")
	awaitWarningWith(c, "disk#", "will not stop")
	c.Status.Await("it is not called healthy", func(s *api.Status) bool { return !testcluster.ProcessIn(s, "disk").AsWanted })
	mark := apptrace.Now()
	c.Apps.Crash("pinned")
	c.Apps.Undisturbed(mark, c.Lease()/4, "movable")
	if c.Files.Read("starts") != starts {
		t.Fatal("a second copy has started")
	}
	c.Files.Remove("stuck")
	c.Await("it starts again", func() bool { return c.Files.Read("starts") != starts })
	c.SettleAll()
	awaitNoWarnings(c)
}

func TestLeftoverAddressIsRemoved(t *testing.T) {
	t.Parallel()
	for name, killed := range map[string]bool{"held": false, "its holder killed": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testcluster.Start(t, testcluster.Head(3, "h1 h2 h3", testcluster.RoomyLease)+"[process.ip]\naddress = \"192.0.2.77/24\"\nhosts = [\"h1\", \"h2\"]\n")
			h := c.H(1)
			c.Coppice(h, 0, "stop", "ip")
			var holder int
			restoreAfter(c, func() {
				c.Coppice(h, 0, "start", "ip")
				holder = testcluster.ProcessIn(c.Settle(), "ip").PID
			}, func() {
				if killed {
					c.Must(h.Signal(holder, syscall.SIGKILL))
				}
				c.Coppice(h, 0, "pause", "ip") // so that no new holder hides what is left
			})
			c.Await("the address is gone", func() bool { return !c.HasAddress(h, netip.MustParseAddr("192.0.2.77")) })
		})
	}
}

func TestAnotherBootIDLeavesNoSecondCopy(t *testing.T) {
	t.Parallel()
	c := testcluster.Prepare(t, testcluster.Options{Definition: testcluster.Head(1, "h1") + "[process.pinned]\nhost = \"h1\"\ncommand = [$APP]\nready = \"notify\"\n"})
	h := c.H(1)
	c.Daemons.Start(h, statedir.Decider)
	c.Daemons.Start(h, statedir.Monitor, "--no-cgroups")
	c.SettleAll()
	old := c.Apps.CopyOf("pinned")
	c.Must(h.EndDaemon(statedir.Monitor, syscall.SIGTERM))
	c.Files.Write("boot_id", "11111111-2222-3333-4444-555555555555\n")
	c.Run(h, "mount", "--bind", c.Files.Path("boot_id"), "/proc/sys/kernel/random/boot_id")
	c.Daemons.Start(h, statedir.Monitor, "--no-cgroups")
	if next := c.Apps.Replaced(old); c.Apps.Alive(old) {
		t.Errorf("%v still runs beside %v", old, next)
	}
}
