package cluster

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
)

func TestDifferingFiles(t *testing.T) {
	t.Parallel()
	definition := hosts(3) + movableAndPinned
	other := definition + "[process.stray]\nhost = \"h3\"\n"
	c := prepare(t, testcluster.Options{Definition: definition})
	odd := c.H(3)
	c.Must(odd.Define(other))
	c.Launch()
	for _, h := range c.Hosts {
		if status := c.Status.AwaitWarning(h, "the definition file differs"); status.Quorum {
			t.Fatalf("%s has a quorum although the files differ", h.Name)
		}
	}
	c.Apps.Steps(0, []string{"movable", "pinned", "stray"})

	c.Must(odd.Define(definition))
	c.Daemons.Restart(odd, decider)
	c.SettleAll()

	// From now on the log's definition counts.
	mark := apptrace.Now()
	c.Must(odd.Define(other))
	c.Daemons.Restart(odd, decider)
	c.SettleAll()
	c.Status.AwaitWarning(c.H(1), "differs from the definition in force")
	c.Apps.Undisturbed(mark, c.Lease()/2)
	c.Apps.Steps(0, []string{"stray"})
}

func (c *cluster) awaitUntrusted(h *host, words string) {
	c.T.Helper()
	c.Status.Await("decider "+h.Name+" is untrusted, with: "+words, func(s *api.Status) bool {
		return deciderIn(s, h).State == aggregate.Untrusted && strings.Contains(deciderIn(s, h).Reason, words)
	})
}

// abstains shows that h3 neither grants nor votes: without h2, h1 loses its lease.
func (c *cluster) abstains() {
	c.T.Helper()
	old := c.Apps.CopyOf("movable")
	c.Must(c.H(2).EndDaemon(decider, syscall.SIGTERM))
	c.Apps.AwaitGone(old)
	c.Status.AwaitWarning(c.H(1), "no quorum")
	c.Daemons.Start(c.H(2), decider)
	c.Apps.Replaced(old)
	c.Settle()
}

// readmit shows that h3 then stands in for h2.
func (c *cluster) readmit() {
	c.T.Helper()
	c.awaitUntrusted(c.H(3), "its store is empty")
	c.Coppice(c.H(1), 0, "readmit", "h3")
	c.SettleAll()
	mark := apptrace.Now()
	c.Must(c.H(2).EndDaemon(decider, syscall.SIGTERM))
	c.Apps.Crash("pinned")
	c.Apps.Undisturbed(mark, c.Lease(), "movable")
}

func TestEmptyDeciderStore(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+movableAndPinned)
	h := c.H(3)
	c.Contains(c.Coppice(c.H(1), 1, "readmit", "h3"), "needs no re-admission")
	c.Must(h.EndDaemon(decider, syscall.SIGTERM), os.Remove(h.Files(decider).Store()))
	c.Daemons.Start(h, decider)
	c.awaitUntrusted(h, "coppice readmit h3")
	c.Daemons.AwaitLog(h, "coppice readmit h3")
	c.abstains()
	c.readmit()
}

// Here h1 knows of it only from h2.
func TestUntrustedDeciderBeyondABrokenLinkHasAReason(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+"[process.pinned]\nhost = \"h1\"\n")
	h := c.H(3)
	c.Must(c.Net.Cut(c.H(1).Host, h.Host), h.EndDaemon(decider, syscall.SIGTERM), os.Remove(h.Files(decider).Store()))
	c.Daemons.Start(h, decider)
	c.Status.AwaitAt(c.H(1), "h3 is untrusted", func(s *api.Status) bool {
		return deciderIn(s, h).State == aggregate.Untrusted && deciderIn(s, h).Reason != ""
	})
}

func TestForeignDeciderStore(t *testing.T) {
	t.Parallel()
	c, elsewhere := start(t, hosts(3)+movableAndPinned), start(t, hosts(3)+movableAndPinned)
	h, store := c.H(3), c.H(3).Files(decider).Store()
	c.Must(h.EndDaemon(decider, syscall.SIGTERM), elsewhere.H(3).EndDaemon(decider, syscall.SIGTERM))
	c.Must(os.Rename(elsewhere.H(3).Files(decider).Store(), store))
	c.Daemons.Start(h, decider)
	c.awaitUntrusted(h, "not the one that this cluster knows")
	c.Contains(c.Coppice(c.H(1), 1, "readmit", "h3"), "move its store away")
	c.abstains()

	c.Must(h.EndDaemon(decider, syscall.SIGTERM), os.Remove(store))
	c.Daemons.Start(h, decider)
	c.readmit()
}

func TestDamagedStoreIsRefusedWithARemedy(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+movableAndPinned+"[process.p3]\nhost = \"h3\"\n")
	h, mark := c.H(3), apptrace.Now()
	for daemon, remedy := range map[statedir.Daemon]string{decider: "coppice readmit h3", monitor: "move it away and start the monitor"} {
		c.Must(h.EndDaemon(daemon, syscall.SIGTERM), os.Truncate(h.Files(daemon).Store(), 5000))
		c.Exits(h, c.Daemons.Start(h, daemon), 1)
		c.Contains(h.Log(), h.Files(daemon).Store(), remedy)
	}
	c.Apps.Undisturbed(mark, c.Lease()/2)
}

func TestLostMonitorStore(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+movableAndPinned)
	h, old := c.H(1), c.Apps.Trace().Event(apptrace.Start)
	c.Must(h.EndDaemon(monitor, syscall.SIGTERM), os.Remove(h.Files(monitor).Store()))
	c.Daemons.Start(h, monitor)
	for _, entry := range old {
		if next := c.Apps.Replaced(entry); c.Apps.Alive(entry) {
			t.Errorf("%v still runs beside %v", entry, next)
		}
	}
	c.SettleAll()
	c.Apps.Undisturbed(apptrace.Now(), c.failoverTime())
}

func TestFoundingAnew(t *testing.T) {
	t.Parallel()
	// Incarnations start over in a new cluster, so its copies write to another trace.
	c := start(t, hosts(3, roomy)+movableAndPinned)
	old, mark := c.Apps.Trace().Event(apptrace.Start), apptrace.Now()
	for _, h := range c.Hosts {
		c.Must(h.EndDaemon(decider, syscall.SIGTERM), os.Remove(h.Files(decider).Store()))
		c.Must(h.Define(strings.Replace(hosts(3, roomy), "$APP", `$APP, "-trace", "$DIR/anew"`, 1) + movableAndPinned))
	}
	for _, h := range c.Hosts {
		c.Daemons.Start(h, decider)
	}
	c.awaitHostReason(c.H(1), "--rejoin")
	c.Apps.AwaitEvent(mark, "movable", apptrace.Stop)
	c.Apps.Undisturbed(mark, c.Lease()/4, "pinned")

	for _, h := range c.Hosts {
		c.Daemons.Restart(h, monitor, "--rejoin")
	}
	for _, entry := range old {
		var first apptrace.Entry
		c.Await(entry.Name+" starts in the new cluster", func() (started bool) {
			anew, err := apptrace.Read(c.Files.Path("anew"))
			c.Must(err)
			first, started = anew.Name(entry.Name).First()
			return started
		})
		if last, _ := c.Apps.Trace().Name(entry.Name).Last(); last.Event != apptrace.Stop || last.Time > first.Time {
			t.Errorf("the old cluster's last line is %v, and the new one's first %v", last, first)
		}
	}
}
