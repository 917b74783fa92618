package sick

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
)

// slowStopAgent takes its parameter "seconds" to stop, and refuses to while the
// file "stuck" exists. It notes in "resources" what it has done.
const slowStopAgent = `#!/bin/sh
cd "$OCF_RESKEY_dir"
me="$OCF_RESOURCE_INSTANCE $COPPICE_HOST"
case $1 in
start) touch "$me"; echo "started $me" >> resources ;;
stop)
	test -e "$me" || exit 0
	sleep "$OCF_RESKEY_seconds"
	test -e stuck && exit 1
	rm "$me" && echo "stopped $me" >> resources; exit 0 ;;
monitor) test -e "$me" || exit 7 ;;
esac
`

// notingFenceAgent notes each victim in "victims", and succeeds once the test has cut its power.
const notingFenceAgent = `#!/bin/sh
cd "$(dirname "$0")"
victim=$(sed -n 's/^nodename=//p')
echo "$victim" >> victims
until test -e "off-$victim"; do sleep 0.02; done
`

var fencedServers = []string{`h1.fence.agent = "$DIR/fence"`, `h2.fence.agent = "$DIR/fence"`}

// startSlowStoppers runs the resource "one" on h1 and "two" on h2, each beside a pinned process.
func startSlowStoppers(t *testing.T, stop time.Duration, keys string, settings ...string) *testcluster.Cluster {
	definition := testcluster.Head(3, "h1 h2 h3", settings...)
	for i, name := range []string{"one", "two"} {
		definition += fmt.Sprintf(`[process.%s]
ocf = "test:slow"
ocf_root = "$DIR"
params = { dir = "$DIR", seconds = "%g" }
hosts = ["h%d", "h%d"]
%s
[process.beside-%[1]s]
command = [$APP]
ready = "notify"
host = "h%[3]d"
`, name, stop.Seconds(), i+1, 2-i, keys)
	}
	c := testcluster.Prepare(t, testcluster.Options{Definition: definition})
	c.Files.Write("resource.d/test/slow", slowStopAgent)
	c.Files.Write("fence", notingFenceAgent)
	c.Files.Touch("dog-h1")
	c.Files.Touch("dog-h2")
	c.Up()
	return c
}

// cutAllUntilTheLeasesEnd heals the network as soon as both servers have given their leases up.
func cutAllUntilTheLeasesEnd(c *testcluster.Cluster) {
	c.Must(c.Net.Isolate(c.H(1).Host), c.Net.Isolate(c.H(2).Host))
	c.Daemons.AwaitLog(c.H(1), "has lapsed")
	c.Daemons.AwaitLog(c.H(2), "has lapsed")
	c.Must(c.Net.Heal())
}

// awaitRestartsInTurn fails if a resource was started before its last copy had stopped.
func awaitRestartsInTurn(c *testcluster.Cluster) {
	c.Await("both resources have started again", func() bool { return strings.Count(c.Files.Read("resources"), "started") == 4 })
	running := map[string]bool{}
	for line := range strings.Lines(c.Files.Read("resources")) {
		words := strings.Fields(line)
		starts := words[0] == "started"
		if starts && running[words[1]] {
			c.T.Fatalf("%s ran twice:\n%s", words[1], c.Files.Read("resources"))
		}
		running[words[1]] = starts
	}
}

func TestAShortCutFencesNoHostThatIsStillStopping(t *testing.T) {
	t.Parallel()
	c := startSlowStoppers(t, 5*time.Second, `stop_timeout = "1m"`, fencedServers...)
	mark := apptrace.Now()
	cutAllUntilTheLeasesEnd(c)
	c.Await("the resources have stopped", func() bool {
		if victims := c.Files.Read("victims"); victims != "" {
			t.Fatalf("the fence agent was called for %q", victims)
		}
		return strings.Count(c.Files.Read("resources"), "stopped") == 2
	})
	awaitRestartsInTurn(c)
	c.SettleAll()
	c.Apps.Undisturbed(mark, 0)
	c.Lacks(c.Coppice(c.H(3), 0, "events"), "fence agent")
}

func TestOfTwoStuckHostsOnlyOneIsFenced(t *testing.T) {
	t.Parallel()
	c := startSlowStoppers(t, 0, `stop_timeout = "1s"`, fencedServers...)
	c.Files.Touch("stuck")
	cutAllUntilTheLeasesEnd(c)
	hostSays := func(words string) func(*api.Status) bool {
		return func(s *api.Status) bool {
			return slices.ContainsFunc(s.Hosts, func(h api.Host) bool { return strings.Contains(h.Reason, words) })
		}
	}
	c.Status.AwaitAt(c.H(3), "one call waits for the other", hostSays("waits until that of host"))
	c.Await("the agent runs", func() bool { return c.Files.Read("victims") != "" })
	victim := c.H(1)
	if strings.Contains(c.Files.Read("victims"), "h2") {
		victim = c.H(2)
	}
	c.Must(victim.PowerOff())
	c.Files.Touch("off-" + victim.Name)
	c.Status.AwaitAt(c.H(3), "the quorum is spared", hostSays("the quorum would go with its decider"))

	c.Files.Remove("stuck")
	c.Status.AwaitProcess("one", aggregate.Up, "")
	c.Status.AwaitProcess("two", aggregate.Up, "")
	if victims := c.Files.Read("victims"); victims != victim.Name+"\n" {
		t.Errorf("the fence agent was called for %q", victims)
	}
}

func TestTheWatchdogIsFedWhileAResourceStopsWithoutAQuorum(t *testing.T) {
	t.Parallel()
	const timeout, stop = 3 * time.Second, 7 * time.Second
	c := startSlowStoppers(t, stop, "",
		`h1.watchdog = "$DIR/dog-h1"`, `h1.watchdog_timeout = "3s"`, `h2.watchdog = "$DIR/dog-h2"`, `h2.watchdog_timeout = "3s"`)
	for _, h := range c.Hosts {
		c.Daemons.Signal(h, statedir.Decider, syscall.SIGSTOP)
	}
	fed, fedAt := c.Files.Read("dog-h1"), apptrace.Now()
	c.Await("the resources have stopped", func() bool {
		now := apptrace.Now()
		if food := c.Files.Read("dog-h1"); food != fed {
			fed, fedAt = food, apptrace.Now()
		} else if now-fedAt > timeout {
			t.Fatalf("a real watchdog would have reset h1: it has not been fed for %s", now-fedAt)
		}
		return strings.Count(c.Files.Read("resources"), "stopped") == 2
	})
	for _, h := range c.Hosts {
		c.Daemons.Signal(h, statedir.Decider, syscall.SIGCONT)
	}
	awaitRestartsInTurn(c)
}

func TestFailoverWaitsForAsLongAsTheWatchdogIsFed(t *testing.T) {
	t.Parallel()
	// The stop takes longer than the watchdog alone would have the deciders wait.
	c := startSlowStoppers(t, 4*time.Second, `stop_timeout = "5s"`,
		`h1.watchdog = "$DIR/dog-h1"`, `h1.watchdog_timeout = "1s"`, `h2.watchdog = "$DIR/dog-h2"`, `h2.watchdog_timeout = "1s"`)
	c.Must(c.Net.Isolate(c.H(1).Host))
	c.Await("one has moved", func() bool { return strings.Contains(c.Files.Read("resources"), "started one h2") })
	if before, _, _ := strings.Cut(c.Files.Read("resources"), "started one h2"); !strings.Contains(before, "stopped one h1") {
		t.Errorf("it started on h2 while h1 was still stopping it:\n%s", c.Files.Read("resources"))
	}
}
