package cluster

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
)

const watchdogTimeout = time.Second

func startWithWatchdogs(t *testing.T, processes string) *cluster {
	var settings []string
	for _, name := range []string{"h1", "h2", "h3"} {
		settings = append(settings, fmt.Sprintf("%s.watchdog = \"$DIR/dog-%[1]s\"\n%[1]s.watchdog_timeout = %q", name, watchdogTimeout))
	}
	c := prepare(t, testcluster.Options{Definition: hosts(3, settings...) + processes})
	for _, h := range c.Hosts {
		c.Files.Touch("dog-" + h.Name)
	}
	c.Up()
	return c
}

// awaitFed waits until the files that stand for the watchdogs have been fed for longer than their timeout.
func (c *cluster) awaitFed(hosts ...*host) {
	c.T.Helper()
	before := map[*host]string{}
	for _, h := range hosts {
		before[h] = c.Files.Read("dog-" + h.Name)
	}
	for _, h := range hosts {
		c.Await("the watchdog of "+h.Name+" is fed", func() bool { return strings.HasPrefix(c.Files.Read("dog-"+h.Name), before[h]+".....") })
	}
}

func TestFailoverWaitsForTheWatchdog(t *testing.T) {
	t.Parallel()
	c := startWithWatchdogs(t, movableAndPinned)
	c.awaitFed(c.H(1))
	old, mark := c.Apps.RunsOn("movable", c.H(1)), apptrace.Now()
	c.Must(c.H(1).PowerOff())
	next := c.Apps.Moved(old)
	// The last renewal may have been a beat or two before the mark.
	if waited, least := next.Time-mark, c.Lease()*3/4+watchdogTimeout; waited < least {
		t.Errorf("it started elsewhere after %s, want at least %s", waited, least)
	}
	c.Contains(c.Coppice(c.H(2), 0, "events", "--json"), "its watchdog time has passed")
}

func TestUnusableWatchdogKeepsMovableProcessesAway(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3, `h1.watchdog = "$DIR/missing"`)+movableAndPinned)
	c.awaitHostReason(c.H(1), "its watchdog is unusable")
	c.Apps.RunsOn("pinned", c.H(1))
	if strays := c.Apps.Trace().Name("movable").Host("h1"); len(strays) > 0 {
		t.Errorf("it ran without a watchdog:\n%s", strays)
	}
}

func TestNoMassReset(t *testing.T) {
	t.Parallel()
	c := startWithWatchdogs(t, everywhere)
	mark := apptrace.Now()

	// A host leaves. Its guard ends what could move, and then disarms.
	old := c.Apps.RunsOn("m3", c.H(3))
	c.Must(c.H(3).EndDaemon(decider, syscall.SIGTERM), c.H(3).EndDaemon(monitor, syscall.SIGTERM))
	c.Apps.Moved(old)
	c.Await("h3 has disarmed its watchdog", func() bool { return strings.HasSuffix(c.Files.Read("dog-h3"), "V") })
	c.Must(c.H(3).StartDaemons())
	c.SettleAll()
	c.Daemons.Restart(c.H(2), decider)
	c.SettleAll()
	c.Apps.Undisturbed(mark, 0, "m1", "m2")

	// Without any decider the movable processes stop, and so no host need reset.
	movable := []apptrace.Entry{c.Apps.CopyOf("m1"), c.Apps.CopyOf("m2"), c.Apps.CopyOf("m3")}
	for _, h := range c.Hosts {
		c.Daemons.Signal(h, decider, syscall.SIGSTOP)
	}
	for _, old := range movable {
		c.Apps.AwaitGone(old)
	}
	c.awaitFed(c.Hosts...)
	for _, h := range c.Hosts {
		c.Daemons.Signal(h, decider, syscall.SIGCONT)
	}
	for _, old := range movable {
		c.Apps.Replaced(old)
	}
	c.SettleAll()
	c.Status.Await("all is up", func(s *api.Status) bool {
		return !slices.ContainsFunc(s.Processes, func(p api.Process) bool { return p.State != aggregate.Up })
	})
	c.Apps.Undisturbed(mark, 0, "p1", "p2", "p3")

	// A cold start of everything arms the watchdogs again, and all comes up.
	for _, h := range c.Hosts {
		c.Must(h.PowerOff())
	}
	cold := apptrace.Now()
	for _, h := range c.Hosts {
		c.Must(h.Boot())
	}
	for _, name := range []string{"m1", "m2", "m3", "p1", "p2", "p3"} {
		c.Apps.AwaitEvent(cold, name, apptrace.Ready)
	}
	c.SettleAll()
	c.awaitFed(c.Apps.HostOf(c.Apps.CopyOf("m1")))
}
