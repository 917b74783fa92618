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
	"coppice/internal/testing/nscluster"
)

func TestDifferingFiles(t *testing.T) {
	t.Parallel()
	definition := hosts(3) + movableAndPinned
	other := definition + "[process.stray]\nhost = \"h3\"\n"
	c := prepare(t, nscluster.Options{Definition: definition})
	odd := c.H(3)
	c.Must(odd.Define(other), c.Start())
	for _, h := range c.Hosts {
		if status := c.AwaitWarning(h, "the definition file differs"); status.Quorum {
			t.Fatalf("%s has a quorum although the files differ", h.Name)
		}
	}
	c.Steps(0, []string{"movable", "pinned", "stray"})

	c.Must(odd.Define(definition))
	c.RestartDaemon(odd, decider)
	c.Whole()

	// From now on the log's definition counts.
	mark := apptrace.Now()
	c.Must(odd.Define(other))
	c.RestartDaemon(odd, decider)
	c.Whole()
	c.AwaitWarning(c.H(1), "differs from the definition in force")
	c.Undisturbed(mark, c.Lease()/2)
	c.Steps(0, []string{"stray"})
}

func (c *cluster) awaitUntrusted(h *host, words string) {
	c.T.Helper()
	c.AwaitStatus("decider "+h.Name+" is untrusted, with: "+words, func(s *api.Status) bool {
		return deciderIn(s, h).State == aggregate.Untrusted && strings.Contains(deciderIn(s, h).Reason, words)
	})
}

// abstains shows that h3 neither grants nor votes: without h2, h1 loses its lease.
func (c *cluster) abstains() {
	c.T.Helper()
	old := c.CopyOf("movable")
	c.Must(c.H(2).EndDaemon(decider, syscall.SIGTERM))
	c.AwaitGone(old)
	c.AwaitWarning(c.H(1), "no quorum")
	c.StartDaemon(c.H(2), decider)
	c.Replaced(old)
	c.Settle()
}

// readmit shows that h3 then stands in for h2.
func (c *cluster) readmit() {
	c.T.Helper()
	c.awaitUntrusted(c.H(3), "its store is empty")
	c.Coppice(c.H(1), 0, "readmit", "h3")
	c.Whole()
	mark := apptrace.Now()
	c.Must(c.H(2).EndDaemon(decider, syscall.SIGTERM))
	c.Replaced(c.Kill("pinned"))
	c.Undisturbed(mark, c.Lease(), "movable")
}

func TestEmptyDeciderStore(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+movableAndPinned)
	h := c.H(3)
	c.Contains(c.Coppice(c.H(1), 1, "readmit", "h3"), "needs no re-admission")
	c.Must(h.EndDaemon(decider, syscall.SIGTERM), os.Remove(h.Files(decider).Store()))
	c.StartDaemon(h, decider)
	c.awaitUntrusted(h, "coppice readmit h3")
	c.AwaitLog(h, "coppice readmit h3")
	c.abstains()
	c.readmit()
}

// Here h1 knows of it only from h2.
func TestUntrustedDeciderBeyondABrokenLinkHasAReason(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+"[process.pinned]\nhost = \"h1\"\n")
	h := c.H(3)
	c.Must(c.Net.Cut(c.H(1).Host, h.Host), h.EndDaemon(decider, syscall.SIGTERM), os.Remove(h.Files(decider).Store()))
	c.StartDaemon(h, decider)
	c.AwaitStatusAt(c.H(1), "h3 is untrusted", func(s *api.Status) bool {
		return deciderIn(s, h).State == aggregate.Untrusted && deciderIn(s, h).Reason != ""
	})
}

func TestForeignDeciderStore(t *testing.T) {
	t.Parallel()
	c, elsewhere := start(t, hosts(3)+movableAndPinned), start(t, hosts(3)+movableAndPinned)
	h, store := c.H(3), c.H(3).Files(decider).Store()
	c.Must(h.EndDaemon(decider, syscall.SIGTERM), elsewhere.H(3).EndDaemon(decider, syscall.SIGTERM))
	c.Must(os.Rename(elsewhere.H(3).Files(decider).Store(), store))
	c.StartDaemon(h, decider)
	c.awaitUntrusted(h, "not the one that this cluster knows")
	c.Contains(c.Coppice(c.H(1), 1, "readmit", "h3"), "move its store away")
	c.abstains()

	c.Must(h.EndDaemon(decider, syscall.SIGTERM), os.Remove(store))
	c.StartDaemon(h, decider)
	c.readmit()
}

func TestDamagedStoreIsRefusedWithARemedy(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+movableAndPinned+"[process.p3]\nhost = \"h3\"\n")
	h, mark := c.H(3), apptrace.Now()
	for daemon, remedy := range map[statedir.Daemon]string{decider: "coppice readmit h3", monitor: "move it away and start the monitor"} {
		c.Must(h.EndDaemon(daemon, syscall.SIGTERM), os.Truncate(h.Files(daemon).Store(), 5000))
		c.Exits(h, c.StartDaemon(h, daemon), 1)
		c.Contains(h.Log(), h.Files(daemon).Store(), remedy)
	}
	c.Undisturbed(mark, c.Lease()/2)
}

func TestLostMonitorStore(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+movableAndPinned)
	h, old := c.H(1), c.Trace().Event(apptrace.Start)
	c.Must(h.EndDaemon(monitor, syscall.SIGTERM), os.Remove(h.Files(monitor).Store()))
	c.StartDaemon(h, monitor)
	for _, entry := range old {
		if next := c.Replaced(entry); c.Alive(entry) {
			t.Errorf("%v still runs beside %v", entry, next)
		}
	}
	c.Whole()
	c.Undisturbed(apptrace.Now(), c.aFailover())
}

func TestFoundingAnew(t *testing.T) {
	t.Parallel()
	// Incarnations start over in a new cluster, so its copies write to another trace.
	c := start(t, hosts(3, roomy)+movableAndPinned)
	old, mark := c.Trace().Event(apptrace.Start), apptrace.Now()
	for _, h := range c.Hosts {
		c.Must(h.EndDaemon(decider, syscall.SIGTERM), os.Remove(h.Files(decider).Store()))
		c.Must(h.Define(strings.Replace(hosts(3, roomy), "$APP", `$APP, "-trace", "$DIR/anew"`, 1) + movableAndPinned))
	}
	for _, h := range c.Hosts {
		c.StartDaemon(h, decider)
	}
	c.awaitHostReason(c.H(1), "--rejoin")
	c.AwaitEvent(mark, "movable", apptrace.Stop)
	c.Undisturbed(mark, c.Lease()/4, "pinned")

	for _, h := range c.Hosts {
		c.RestartDaemon(h, monitor, "--rejoin")
	}
	for _, entry := range old {
		var first apptrace.Entry
		c.Await(entry.Name+" starts in the new cluster", func() (started bool) {
			anew, err := apptrace.Read(c.Path("anew"))
			c.Must(err)
			first, started = anew.Name(entry.Name).First()
			return started
		})
		if last, _ := c.Trace().Name(entry.Name).Last(); last.Event != apptrace.Stop || last.Time > first.Time {
			t.Errorf("the old cluster's last line is %v, and the new one's first %v", last, first)
		}
	}
}
