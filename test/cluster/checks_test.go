package cluster

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/testing/apptrace"
)

// checkedByCommand fails on each observer that has a file fail-HOST, and counts its misses.
const checkedByCommand = `
[process.web]
host = "h1"
[[process.web.check]]
command = "cd $DIR; h=$(uname -n); test ! -e fail-$h || { echo miss >> misses-$h; exit 1; }"
every = "200ms"
misses = 2
observers = ["h2", "h3", "h4"]
combine = %q
`

func (c *cluster) failCheckOn(h *host) { c.Files.Touch("fail-" + h.Name) }

func TestObserversAreCombined(t *testing.T) {
	t.Parallel()
	for combine, needed := range map[string]int{"any": 1, "majority": 2, "all": 3} {
		parallel(t, combine, func(t *testing.T) {
			c := start(t, hosts(4)+fmt.Sprintf(checkedByCommand, combine))
			old, mark := c.Apps.CopyOf("web"), apptrace.Now()
			for _, h := range c.Hosts[1:needed] {
				c.failCheckOn(h)
				c.Await(h.Name+" has missed many times", func() bool { return strings.Count(c.Files.Read("misses-"+h.Name), "miss") >= 10 })
			}
			c.Apps.Undisturbed(mark, c.Lease()/4)
			c.failCheckOn(c.Hosts[needed])
			c.Apps.Replaced(old)
			c.Contains(c.Coppice(c.H(1), 0, "events", "--json"), "seen by h2")
		})
	}
}

func TestSuspectedObserverIsIgnored(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(4)+fmt.Sprintf(checkedByCommand, "all"))
	old := c.Apps.CopyOf("web")
	c.Apps.Undisturbed(apptrace.Now(), c.Lease()/2) // h4 has last said that all is well
	c.Must(c.H(4).PowerOff())
	c.failCheckOn(c.H(2))
	c.failCheckOn(c.H(3))
	c.Apps.Replaced(old)
}

// checkedOverTheNetwork is pinned to h1, and checked from the two other hosts.
const checkedOverTheNetwork = `
[process.web]
host = "h1"
command = [$APP, "-http", ":8080"]
[[process.web.check]]
%s
every = "200ms"
timeout = "1s"
misses = 2
observers = ["h2", "h3"]
combine = "any"
`

func TestAliveButUselessIsReplaced(t *testing.T) {
	t.Parallel()
	const checked = `command = [$APP, "-http", ":8080"]
check = { http = "http://{address}:8080/", every = "200ms", timeout = "1s", misses = 2, observers = ["h2", "h3"], combine = "any" }`
	for name, test := range map[string]struct {
		keys   string
		signal syscall.Signal
		reason string
	}{
		"it never answers":       {checked, syscall.SIGUSR2, "timed out"},
		"stopped, with a check":  {checked, syscall.SIGSTOP, "timed out"},
		"stopped, with its beat": {"command = [$APP, \"-heartbeat\", \"50ms\"]\nheartbeat = \"2s\"", syscall.SIGSTOP, "no heartbeat for 2s"},
	} {
		parallel(t, name, func(t *testing.T) {
			// A stop that had to wait for its timeout would outlast the limit of the test's wait.
			c := start(t, hosts(3)+"[process.web]\nhost = \"h1\"\nstop_timeout = \"1h\"\n"+test.keys)
			c.Apps.Undisturbed(apptrace.Now(), c.Lease())
			old, mark := c.Apps.CopyOf("web"), apptrace.Now()
			c.Must(c.H(1).Signal(old.PID, test.signal))
			t.Logf("replaced after %s", c.Apps.Replaced(old).Time-mark)
			c.Contains(processIn(c.Settle(), "web").LastExit, test.reason)
			c.Apps.Undisturbed(apptrace.Now(), c.Lease())
		})
	}
}

func TestIsolatedPinnedProcessOutlivesItsChecks(t *testing.T) {
	t.Parallel()
	for kind, check := range map[string]string{"http": `http = "http://{address}:8080/"`, "tcp": `tcp = "{address}:8080"`} {
		parallel(t, kind, func(t *testing.T) {
			c := start(t, hosts(3)+fmt.Sprintf(checkedOverTheNetwork, check))
			mark := apptrace.Now()
			c.Apps.Undisturbed(mark, c.Lease()/2)
			c.Must(c.Net.Isolate(c.H(1).Host))
			c.awaitHostReason(c.H(1), "do not hear")
			c.Apps.Undisturbed(mark, c.Lease())
			c.Must(c.Net.Heal())
			c.SettleAll()
			c.Apps.Undisturbed(mark, c.failoverTime())
		})
	}
}
